"""Exponential tilting."""

from __future__ import annotations

from typing import Any

from isopt._model.family import BuiltIn
from isopt._sampling.laws.reading import read
from isopt._sampling.laws.tilts import NormalTilt


class ExponentialTilt(BuiltIn):
    """Samplers with density proportional to exp(mu @ x) p(x)."""

    def __init__(self, law: Any) -> None:
        samplers = NormalTilt(read(law))
        super().__init__(law, samplers, samplers.shape, "tilt")
