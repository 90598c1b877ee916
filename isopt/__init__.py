"""Constrained decisions that rare, costly events decide."""

from isopt._errors import AccuracyWarning, ModelError, OracleError
from isopt._model.expectation import Expectation

__all__ = ["AccuracyWarning", "Expectation", "ModelError", "OracleError"]
