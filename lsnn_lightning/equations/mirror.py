"""The mirror image of a system's state in a wall."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

SAME = 1e-6  # relative: a callable may work in single precision
BATCH = 1024  # changes of sign that are tried in one call


def mirror_signs(flux: Callable[[Tensor], Tensor], u: Tensor) -> tuple[int, ...]:
    """The signs s (m,) for which f(s u) = −s f(u) at all the states u (N, m), or none if there are no such.

    A solution that is reflected with them is a solution again, so a state and its image meet as at a wall.
    Where several will do, the first field keeps its sign, and the fewest others change theirs.
    """
    values = flux(u)
    real = values.isfinite().all(1)
    slack = SAME * values[real].abs().mean(0)
    choices = sorted(itertools.product((1, -1), repeat=u.shape[1]), key=lambda s: (-s[0], -sum(s)))
    for signs in u.new_tensor(choices).split(BATCH) if real.any() else ():
        misfit = (flux(signs[:, None] * u) + signs[:, None] * values).abs()
        for row in torch.nonzero((misfit[:, real] <= slack).flatten(1).all(1))[:1, 0]:
            return tuple(signs[row].int().tolist())
    return ()
