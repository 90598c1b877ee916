"""What the package shows to users, and which of its parts may know which."""

import ast
import inspect
from importlib import resources
from pathlib import Path

import pytest

import isopt
from isopt._result.history import History
from isopt._result.result import Result

PACKAGE = Path(isopt.__file__).parent

PUBLIC = {
    *("Problem", "Expectation", "Random", "mean", "cvar"),
    *("probability", "quantile", "Response", "estimate", "Copula"),
    *("Empirical", "ExponentialTilt", "MeanShift", "Mixture", "Family"),
    *("DualAveraging", "ProjectedSGD", "ModelError", "OracleError", "AccuracyWarning"),
}
MEMBERS = {
    isopt.Problem: {
        *("compile", "solve", "status", "value", "solver_stats"),
        *("objective", "constraints", "variables", "parameters", "is_dcp"),
    },
    isopt.Family: {"constraints", "draw", "grad_log_ratio", "log_ratio"},
    History: {"active", "averaged", "raw", "samples"},
    Result: {
        *("status", "value", "gap", "samples", "variance_reduction", "effective_samples"),
        *("interval", "active", "report", "history", "plot", "to_frame"),
    },
}

# Each part may import these, and whatever they may import.
BELOW = {
    "_errors": [],
    "_types": [],
    "_projection": ["_errors", "_types"],
    "_sampling": ["_projection"],
    "_evaluation": ["_sampling"],
    "_inference": ["_evaluation"],
    "_solver": ["_inference"],
    "_runtime": ["_solver"],
    "_autodiff": ["_errors", "_types"],
    "_recourse": ["_autodiff"],
    "_model": ["_autodiff", "_evaluation", "_recourse"],
    "_compiler": ["_model", "_solver"],
    "_result": ["_compiler"],
    "_driving": ["_result", "_runtime"],
    "_problem": ["_driving"],
    "_estimate": ["_driving"],
    "__init__": ["_problem", "_estimate"],
}
MAY_IMPORT = {
    "cvxpy": {
        "_autodiff",
        "_recourse",
        "_model",
        "_compiler",
        "_result",
        "_driving",
        "_problem",
        "_estimate",
    },
    "osqp": {"_projection"},
}


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def reach(part):
    return {part}.union(*map(reach, BELOW[part]))


def imports():
    """(part, file, dotted name) for every import, those inside functions too."""
    for path in sorted(PACKAGE.rglob("*.py")):
        file = path.relative_to(PACKAGE)
        part = file.parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{file} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((part, str(file), prefix + alias.name) for alias in node.names)


def test_the_public_names_are_those_of_the_interface():
    assert public(isopt) == set(isopt.__all__) == PUBLIC


@pytest.mark.parametrize("cls", MEMBERS, ids=lambda cls: cls.__name__)
def test_the_public_members_are_those_of_the_interface(cls):
    assert public(cls) == MEMBERS[cls]


def test_solve_takes_the_keywords_of_the_interface():
    _, *parameters = inspect.signature(isopt.Problem.solve).parameters.values()
    assert {parameter.kind for parameter in parameters} == {inspect.Parameter.KEYWORD_ONLY}
    assert {parameter.name for parameter in parameters} == {
        *("samples", "tol", "time_limit", "confidence", "seed", "start"),
        *("method", "executor", "checkpoint", "verbose", "callback"),
    }


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_each_public_name_has_an_example(name):
    summary, _, examples = getattr(isopt, name).__doc__.partition("Examples:")
    assert summary.strip() and ">>> " in examples


def test_the_package_is_marked_as_typed():
    assert resources.files(isopt).joinpath("py.typed").is_file()


def test_imports_run_one_way():
    for part, file, name in imports():
        package, _, rest = name.partition(".")
        if package == "isopt":
            assert rest.partition(".")[0] in reach(part), f"{file} imports {name}"


@pytest.mark.parametrize("library", MAY_IMPORT)
def test_only_some_parts_know_a_library(library):
    users = {part for part, _, name in imports() if name.partition(".")[0] == library}
    assert users and users <= MAY_IMPORT[library]
