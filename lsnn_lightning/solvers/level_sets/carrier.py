"""The solution for a while after some time: that time's level functions, carried along characteristics."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lsnn_lightning.kernels.binding import call, pointer
from lsnn_lightning.solvers.level_sets.kernel import ffi, lib
from lsnn_lightning.solvers.level_sets.stack import Stack
from lsnn_lightning.solvers.level_sets.tree import Tree


@dataclass(frozen=True)
class Passage:
    """The plain numbers of a `Carrier`, which holds from the time `start` for a time `span`.

    The way back along a characteristic, in place and in level, is Σ c_i s^i after a share s of the span, for
    i from 1 to `terms`. It is the same everywhere if `even`, and keeps its level unless levels are `moving`.
    There are `paths` of them: one for each level, or one for all. Or there are two, those of the first and
    the last level, if all levels go the same way in place and rise linearly with k.
    """

    start: float
    span: float
    terms: int
    paths: int
    even: bool
    moving: bool
    periodic: tuple[bool, ...]


@dataclass(frozen=True)
class Carrier:
    """φ(k, x, t) is that of the `inner` stack at the foot of level k's characteristic through (x, t).

    `drift` has the coefficients (terms, paths, d + 1) of the ways back from each of `levels`. One that leaves
    the box ends on the stack of that side, if `sides` has one under 2 · axis + end. Time takes the place of
    that axis there.
    """

    passage: Passage
    levels: np.ndarray
    drift: Tree
    inner: Stack
    sides: dict[int, Stack]

    def __call__(self, x: np.ndarray, t: np.ndarray | float) -> np.ndarray:
        """The solution (N,) at places x (N, d)."""
        return self._carry(x, t, np.empty(len(x)))

    def at_end(self, x: np.ndarray) -> np.ndarray:
        """The level functions (N, K) at the end of the span, pooled where they have crossed."""
        return self._carry(x, self.passage.start + self.passage.span, np.empty((len(x), len(self.levels))))

    def _carry(self, x: np.ndarray, t: np.ndarray | float, out: np.ndarray) -> np.ndarray:
        z, work = np.empty((len(x), x.shape[1] + 1)), np.empty((x.shape[1] + lib.WORK) * len(self.levels))
        z[:, :-1], z[:, -1] = x, t
        call(lib.carry, self._struct, len(z), z, out.ndim == 2, out, work)
        return out

    @cached_property
    def _struct(self) -> Any:
        def of(stack: Stack) -> dict[str, Any]:
            return {"tree": stack.tree.struct, "count": len(stack.levels), "levels": pointer(stack.levels)}

        c = ffi.new("Carrier *", vars(self.passage))
        c.d, c.count, c.levels = self.inner.tree.dim, len(self.levels), pointer(self.levels)
        c.lower, c.upper = self.inner.tree.box.tolist()
        c.drift, c.inner = self.drift.struct, of(self.inner)
        for side, stack in self.sides.items():
            c.sides[side // 2][side % 2] = of(stack)
        return c
