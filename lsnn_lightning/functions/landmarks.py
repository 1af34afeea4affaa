"""The places along one variable at which a formula may break or peak, however narrowly."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.functions.expression import Node, compile_tree
from lsnn_lightning.functions.search import Curve, roots
from lsnn_lightning.functions.subdivision import EPS
from lsnn_lightning.functions.switches import STAIRS, SUMS, Graph, changes, switch_of
from lsnn_lightning.functions.turns import rows, turns

SAMPLES = 257  # even ones, which only shorten the search for each root


@lru_cache(32)
def landmarks(tree: Node, name: str, lower: float, upper: float) -> Tensor:
    """The switches of its parts in this variable alone, and the zeros of their sums and waves."""
    nodes, tops = tree.in_order(), turns(tree, name, lower, upper).places
    partial = {arg for node in nodes if node.op in SUMS for arg in node.args if arg.op in SUMS}
    samples = np.union1d(np.linspace(lower, upper, SAMPLES), [*tops, *rows(tree, name, lower, upper)])
    found = [np.zeros(int(name in tree.names and lower <= 0 <= upper))]
    for node in (node for node in nodes if node.names == {name} and node.function is None):
        switch = switch_of(node)
        if not (switch or (node.op in ("sin", "cos", *SUMS) and node not in partial)):
            continue
        curve = _curve(switch.argument if switch else node, name)
        found.append(
            _steps(curve, STAIRS[node.op], samples, name)
            if node.op in STAIRS
            else roots(curve, torch.from_numpy(samples)).numpy()
        )
        if switch:  # later nodes may jump or turn here
            beside = found[-1] + np.array([[-8], [8]]) * EPS * max(-lower, upper)
            samples = np.union1d(samples, beside.clip(lower, upper))
    return torch.from_numpy(np.unique(np.concatenate(found)))


def _steps(curve: Curve, stair: Graph, samples: np.ndarray, name: str) -> np.ndarray:
    blur = EPS * np.abs(samples).max()
    return changes(lambda z: stair(curve(torch.from_numpy(z)).numpy()), samples, name, blur)


def _curve(tree: Node, name: str) -> Curve:
    compiled = compile_tree(tree, [name])
    return lambda z: compiled([z])
