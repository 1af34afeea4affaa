"""The places along one variable at which a formula may break or peak, however narrowly."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch

from lsnn_lightning.functions.expression import Node, compile_tree
from lsnn_lightning.functions.subdivision import EPS
from lsnn_lightning.functions.switches import STAIRS, SUMS, changes, switch_of
from lsnn_lightning.functions.turns import rows, turns

SAMPLES = 257  # even ones, which only shorten the search for each root
FINEST = 1e-4 * EPS  # of the greatest place: one that is 10,000 times nearer to 0 is still found exactly


@dataclass(frozen=True)
class Landmarks:
    """What the parts of a formula in one variable alone do between two ends. All are rising places.

    A feature can be narrower than any sampling only round a place where some part of the formula turns
    round, switches, or is small because its terms cancel, as x − 0.3 is in exp(−(x − 0.3)² / 1e-12).
    """

    turns: np.ndarray  # where a part turns round
    zeros: np.ndarray  # of the variable and of the sums
    places: np.ndarray  # those zeros, the zeros of sines and cosines, and the switches


@lru_cache(32)
def landmarks(tree: Node, name: str, lower: float, upper: float) -> Landmarks:
    """The one search of a formula. A tree never changes, so what is found serves all who ask for it.

    Each part is monotone between the turns and the switches of the parts inside it. So if the parts are
    searched from the inside out, with those places among the samples, no change of sign is missed.
    """
    nodes, tops, size = tree.in_order(), turns(tree, name, lower, upper).places, max(-lower, upper)
    partial = {arg for node in nodes if node.op in SUMS for arg in node.args if arg.op in SUMS}
    # Most places are written out, as in x < 0.3. With the floats beside them, those need no narrowing down.
    written = np.array([node.value for node in nodes if node.op == "constant" and lower < node.value < upper])
    near = np.nextafter(written, [[-np.inf], [np.inf]]).ravel()
    known = [np.linspace(lower, upper, SAMPLES), tops, rows(tree, name, lower, upper), written, near]
    samples = np.sort(np.concatenate(known))
    zeros, others = [np.zeros(int(name in tree.names and lower <= 0 <= upper))], []
    for node in (node for node in nodes if node.names == {name} and node.function is None):
        if switch := switch_of(node):
            others.append(_crossings(switch.argument, node.op, name, samples))
            beside = others[-1] + np.array([[-8], [8]]) * EPS * size  # later nodes may jump or turn here
            samples = np.sort(np.append(samples, beside.clip(lower, upper)))
        elif node.op in ("sin", "cos", *SUMS) and node not in partial:
            (zeros if node.op in SUMS else others).append(_crossings(node, node.op, name, samples))
    return Landmarks(tops, np.unique(np.concatenate(zeros)), np.unique(np.concatenate(zeros + others)))


def _crossings(tree: Node, op: str, name: str, samples: np.ndarray) -> np.ndarray:
    """Where the tree makes the stairs `op` take a step, or for any other `op` where it passes zero."""
    compiled, blur = compile_tree(tree, [name]), FINEST * max(-samples[0], samples[-1])

    def values(z: np.ndarray) -> np.ndarray:
        return compiled([torch.from_numpy(z)]).numpy()

    if op in STAIRS:
        return changes(lambda z: STAIRS[op](values(z)), samples, name, blur)[1]
    ends = changes(lambda z: values(z) > 0, samples, name, blur)
    return np.where(values(ends[1]) == 0, ends[1], ends[0])  # the zero itself, if a float lies on it
