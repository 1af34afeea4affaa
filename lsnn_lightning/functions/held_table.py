"""A table with tensors among its rows."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.devices import moved
from lsnn_lightning.errors import InputError
from lsnn_lightning.functions.expression import Node
from lsnn_lightning.functions.function import Ranges, Threshold
from lsnn_lightning.functions.held import Held, Holding, mapped
from lsnn_lightning.functions.table import Table, along_line, round_ring
from lsnn_lightning.functions.table_input import read_table
from lsnn_lightning.functions.table_rows import rows_from_arrays
from lsnn_lightning.io.clock import Clock
from lsnn_lightning.io.table_keys import ROW_KEYS


def table_of(
    key: str, variables: tuple[str, ...], columns: tuple[str, ...], given: Any, clock: Clock | None
) -> Table:
    """As `read_table`, but the table follows any tensors that it is given."""
    holding = Holding(given)
    arrays = mapped(holding.copies, lambda copy: copy.numpy(force=True))
    table = read_table(key, variables, columns, arrays, clock)
    if keys := [name for name in ROW_KEYS if isinstance(given, dict) and given.get(name)]:
        if any(each.copy.requires_grad for each in holding.held):
            raise InputError(f"{key}: gradients cannot follow rows through `{keys[0]}`. Give plain rows.")
        return table
    return HeldTable(table, holding) if holding.held else table


class HeldTable(Table):
    """A table some of whose rows are the user's tensors, so that gradients lead back to those.

    Its gradients are those of the rows as they were given: equal rows are not merged, as values may be.
    """

    def __init__(self, table: Table, holding: Holding) -> None:
        knots = {name: axis.numpy() for name, axis in table.knots.items()}
        super().__init__(
            table.key, table.variables, knots, table.values.numpy(), table._origin, table._extends
        )
        self._holding = holding

    def held(self) -> list[Held]:
        return self._holding.held

    def given(self) -> Any:
        return self._holding.given

    def as_tree(self, box: Ranges) -> Node:
        """A change of the rows bends it at each of them, even where it is straight now."""
        tree = super().as_tree(box)
        if tree.op != "piecewise" or not any(each.copy.requires_grad for each in self.held()):
            return tree
        pieces = dataclasses.replace(tree.function, breaks=tree.function.edges[1:-1])
        return Node(tree.op, tree.args, function=pieces)

    def followed(self, *values: Tensor) -> Tensor:
        return along_line(self._coordinate(values), *self._columns(), self._extends)

    def thresholds(self, name: str, *values: Tensor) -> list[Threshold]:
        """If one row of a jump moves, the ramp between the two holds half as much as if both did."""
        knots = self._columns()[0]
        if name not in self.knots or not knots.requires_grad:
            return []
        places = ((knots[1:] + knots[:-1]) / 2)[knots.diff() == 0]
        return [Threshold(self._coordinate(values)[:, None] - places)] if len(places) else []

    def _columns(self) -> tuple[Tensor, Tensor]:
        """The rising knots and their values. Numbering the cells shows where `read_table` puts each."""
        parts: list[Tensor] = []

        def numbered(given: Any) -> Any:
            if isinstance(given, list | tuple):
                return type(given)(map(numbered, given))
            part = given if isinstance(given, Tensor) else torch.from_numpy(np.array(given, float))
            first = sum(map(len, parts))
            parts.append(moved(part, torch.device("cpu"), torch.float64).flatten())
            return first + np.arange(part.numel()).reshape(part.shape)

        rows = self._holding.copies
        table, _ = rows_from_arrays(numbered(rows["rows"] if isinstance(rows, dict) else rows), ("x", "u"))
        cells = table.cells if table.cells.shape[1] == 2 else table.cells.T
        fixed = [part.detach() for part in parts]
        knots, values = (
            torch.cat(parts if any(each.requires_grad for each in _holders(parts, column)) else fixed)[column]
            for column in cells.T.astype(np.int64)
        )
        if knots[0] > knots[-1]:
            knots, values = knots.flip(0), values.flip(0)
        for span in self._rings.values():
            order, shifts = map(torch.from_numpy, round_ring(knots.detach().numpy(), *span))
            knots, values = knots[order] + shifts, values[order]
        return knots, values


def _holders(parts: list[Tensor], cells: np.ndarray) -> list[Tensor]:
    """Those of some flat parts in which the cells lie, if they are numbered through all of them."""
    ends = np.cumsum([len(part) for part in parts])
    return [parts[i] for i in np.unique(np.searchsorted(ends, cells, "right"))]
