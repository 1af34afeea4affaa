"""Pieces on which a function is so smooth that a few samples cannot miss a feature of it."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from lsnn_lightning.functions.expression import Node
from lsnn_lightning.functions.switches import Graph
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.axis import Axis

NODES = chebyshev.chebpts2(constants.DEGREE + 1)  # with the ends, or a feature could hide beside one
FIT = np.linalg.inv(chebyshev.chebvander(NODES, constants.DEGREE))


@lru_cache(constants.KEPT)
def own_pieces(axis: Axis, tree: Node) -> np.ndarray:
    """`smooth_pieces` of a tree in the axis's variable alone, as initial and boundary data are.

    They depend on nothing else in the law, so they are kept for a later solve with other numbers elsewhere.
    A tree holds its own numbers, and never changes.
    """
    zeros, curve = axis.zeros(tree), axis.curve(tree)
    breaks = axis.distinct(axis.breaks(tree, zeros), axis.hidden_breaks(tree))
    return breaks if _is_polyline(tree) else smooth_pieces(axis, lambda z: curve(z[None]), breaks, zeros)


def _is_polyline(node: Node) -> bool:
    """Whether it is straight between its breaks, so that a long table's rows need not each be examined."""
    if node.op == "piecewise":
        keeps = node.function.coefficients.shape[1] <= 2
    elif node.op in ("mul", "div"):
        keeps = not node.args[1].names or (node.op == "mul" and not node.args[0].names)
    else:
        keeps = not node.args or node.op in ("add", "sub", "neg", "minimum", "maximum")
    return keeps and all(map(_is_polyline, node.args))


def smooth_pieces(axis: Axis, curves: Graph, breaks: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """The inner edges of such pieces, the `breaks` among them. `curves` maps places (N,) to values (M, N).

    A piece is halved until one polynomial matches its ends, and the axis's samples and the `zeros` in it.
    """
    edges = np.concatenate([[axis.lower], breaks, [axis.upper]])
    z = np.sort(np.concatenate([axis.samples[1:-1], zeros]))
    values = curves(z)
    a, b, found = edges[:-1], edges[1:], [breaks]
    size = np.zeros((len(values), 1))
    while len(a):
        half = (b - a) / 2
        nodes = (a + half)[:, None] + (half - axis.blur).clip(0)[:, None] * NODES
        at_nodes = np.nan_to_num(curves(nodes.ravel()), posinf=0, neginf=0)
        both = np.concatenate([at_nodes, np.nan_to_num(values, posinf=0, neginf=0)], 1)
        rounding = constants.BLUR / constants.RESOLVED * np.abs(both).max()
        size = np.maximum(size, np.ptp(both, axis=1, keepdims=True) + rounding)
        terms = at_nodes.reshape(len(size), len(a), -1) @ FIT.T
        misfit = (np.abs(terms[..., -1]) / np.maximum(size, 1e-300)).max(0)

        piece = (np.searchsorted(a, z, "right") - 1).clip(0)
        inside = (z > a[piece] + axis.blur) & (z < b[piece] - axis.blur)
        z, values, piece = z[inside], values[:, inside], piece[inside]
        basis = chebyshev.chebvander((z - a[piece]) / half[piece] - 1, constants.DEGREE)
        gaps = np.abs(np.einsum("mnk,nk->mn", terms[:, piece], basis) - values) / np.maximum(size, 1e-300)
        np.maximum.at(misfit, piece, np.nan_to_num(gaps, posinf=0).max(0, initial=0))

        area = misfit * 2 * half / (axis.upper - axis.lower)
        rough = (misfit > constants.RESOLVED) & (area > constants.FINEST_PIECE) & (half > 8 * axis.blur)
        if sum(map(len, found)) > len(breaks) + constants.MOST_KNOTS // 4:  # noise: no piece will ever do
            break
        found.append((a + half)[rough])
        a, b = np.stack([a[rough], found[-1]], 1).ravel(), np.stack([found[-1], b[rough]], 1).ravel()
    return np.sort(np.concatenate(found))
