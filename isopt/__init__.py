"""Constrained decisions that rare, costly events decide."""

from isopt._errors import AccuracyWarning, ModelError, OracleError
from isopt._estimate import estimate
from isopt._model.copula import Copula
from isopt._model.draws import Random
from isopt._model.empirical import Empirical
from isopt._model.events import probability, quantile
from isopt._model.expectation import Expectation
from isopt._model.families import ExponentialTilt, MeanShift, Mixture
from isopt._model.family import Family
from isopt._model.losses import cvar, mean
from isopt._model.response import Response
from isopt._problem import Problem
from isopt._solver.textbook.methods import DualAveraging, ProjectedSGD

__all__ = [
    "AccuracyWarning",
    "Copula",
    "DualAveraging",
    "Empirical",
    "Expectation",
    "ExponentialTilt",
    "Family",
    "MeanShift",
    "Mixture",
    "ModelError",
    "OracleError",
    "Problem",
    "ProjectedSGD",
    "Random",
    "Response",
    "cvar",
    "estimate",
    "mean",
    "probability",
    "quantile",
]
