"""Recognise a SciPy law, and refuse what is not one."""

from __future__ import annotations

from typing import Any

import numpy as np

from isopt._errors import ModelError
from isopt._sampling.laws.distribution import Distribution
from isopt._sampling.laws.elliptical import Normal, square_root


def read(law: Any) -> Distribution:
    """A SciPy law in isopt's terms."""
    if type(law).__name__ == "multivariate_normal_frozen":
        root = square_root(np.array(law.cov, dtype=float), "The covariance")
        return Normal("multivariate_normal", np.array(law.mean, dtype=float), root)
    if getattr(getattr(law, "dist", None), "name", None) == "norm":
        return Normal("norm", np.asarray(law.mean(), float), np.asarray(law.std(), float))
    raise ModelError(f"{law!r} is not a law that isopt can draw from.")
