"""A set of linear constraints."""

from __future__ import annotations

from dataclasses import dataclass

from scipy import sparse

from isopt._types import Array, Mask


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """{x : Ax <= b}, where the rows marked `equal` hold with equality."""

    A: sparse.csr_array
    b: Array
    equal: Mask

    @property
    def size(self) -> int:
        """The number of columns."""
        return int(self.A.shape[1])
