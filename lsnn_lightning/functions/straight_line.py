"""Expression trees as straight-line programs, in the form that `kernels/programs.h` gives them for C."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lsnn_lightning.functions.expression import Node
from lsnn_lightning.functions.sharing import first_alike
from lsnn_lightning.kernels.binding import pointer


class StraightLine:
    """Each operation of some trees is one instruction, which fills a register of its own.

    The registers hold the `variables`, then the `constants`, and from `first` on the results of the `code`.
    A part that the trees have more than once is worked out once. `results` are the trees' own registers.
    `calls` are the nodes that only Python can evaluate. This object keeps alive the memory that C reads.
    """

    def __init__(self, ffi: Any, lib: Any, trees: Sequence[Node], variables: Sequence[str]) -> None:
        same = first_alike(trees)
        nodes = list(dict.fromkeys(same.values()))
        numbers = [node for node in nodes if node.op == "constant"]
        steps = [node for node in nodes if node.args]
        place = {node: variables.index(node.name) for node in nodes if node.op == "variable"}
        place |= {node: len(variables) + i for i, node in enumerate(numbers + steps)}
        self.first, self.results = len(variables) + len(numbers), [place[same[tree]] for tree in trees]
        self.constants = ffi.new("double[]", [node.value for node in numbers])
        self.code = ffi.new("Instruction[]", len(steps))
        self.calls: list[Node] = []
        self._pieces: list[tuple[Any, ...]] = []
        for line, node in zip(self.code, steps, strict=True):
            line.opcode = lib.opcode(node.op.encode())
            if line.opcode < 0:
                raise NotImplementedError(f"the table of operations in kernels/operations.h lacks {node.op}")
            line.a, line.b, line.c = [*(place[same[arg]] for arg in node.args), 0, 0][:3]
            if node.op == "piecewise":
                line.c, table = len(self._pieces), node.function
                parts = [np.ascontiguousarray(part, float) for part in (table.edges, table.coefficients)]
                self._pieces.append((*parts[1].shape, *map(pointer, parts)))
            elif node.op == "call":
                line.c = len(self.calls)
                self.calls.append(node)
        self.tables = ffi.new("Piecewise[]", self._pieces)
