"""Constrained decisions that rare, costly events decide."""

from isopt._errors import AccuracyWarning, ModelError, OracleError

__all__ = ["AccuracyWarning", "ModelError", "OracleError"]
