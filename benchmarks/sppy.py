"""A network's scenarios in Pyomo, solved by mpi-sppy's L-shaped method with HiGHS."""

import contextlib
import io

import numpy as np


def l_shaped(network, up, demand):
    """The capacities that are best for these scenarios."""
    with contextlib.redirect_stdout(io.StringIO()):  # it prints its progress, even on import
        import pyomo.environ as pyo
        from mpisppy.opt.lshaped import LShapedMethod
        from mpisppy.utils.sputils import attach_root_node

        sources, markets = map(range, network.fares.shape)

        def scenario(name):
            k, model = int(name[1:]), pyo.ConcreteModel()
            model.built = built = pyo.Var(sources, within=pyo.NonNegativeReals)
            model.flow = flow = pyo.Var(sources, markets, within=pyo.NonNegativeReals)
            model.short = short = pyo.Var(markets, within=pyo.NonNegativeReals)
            model.rules = rules = pyo.ConstraintList()
            for i in sources:
                rules.add(sum(flow[i, j] for j in markets) <= up[k, i] * built[i])
            for j in markets:
                rules.add(sum(flow[i, j] for i in sources) + short[j] >= demand[k, j])
            now = sum(network.build[i] * built[i] for i in sources)
            later = sum(network.fares[i, j] * flow[i, j] for i in sources for j in markets)
            model.cost = pyo.Objective(expr=now + later + network.lost * pyo.quicksum(short[:]))
            attach_root_node(model, now, [built])
            model._mpisppy_probability = 1 / len(up)
            return model

        names = [f"s{k}" for k in range(len(up))]
        options = dict.fromkeys(["root_solver", "sp_solver"], "highs")
        options |= {"valid_eta_lb": dict.fromkeys(names, 0.0), "max_iter": 100, "verbose": False}
        method = LShapedMethod(options, names, scenario)
        method.lshaped_algorithm()
    return np.array([variable.value for variable in method.root_vars]).clip(0)
