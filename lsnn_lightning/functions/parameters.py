"""Named numbers, formulas and tables that any formula of a problem may use."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from lsnn_lightning.functions.expression import Node, constant, rebuilt
from lsnn_lightning.functions.held import Held
from lsnn_lightning.io.clock import Clock


@dataclass
class Parameters:
    """What the names in a problem's formulas stand for.

    `trees` has each name's expression. There a number stays a variable of its own name, so that a formula has
    one form whatever the numbers, and can be differentiated by them. `folded` puts their values in.
    """

    trees: Mapping[str, Node] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)
    tensors: dict[str, Held] = field(default_factory=dict)  # the numbers that were given as such
    named: set[str] = field(default_factory=set)  # by the formulas read so far
    fields: tuple[str, ...] = ("u",)
    rings: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # the ends of each periodic axis
    clock: Clock | None = None  # on which dates in formulas and tables are read

    @property
    def variables(self) -> tuple[str, ...]:
        """Those that stand for the fields in a function. A single field's is u, whatever its name."""
        return self.fields if len(self.fields) > 1 else ("u",)

    def written(self, variables: tuple[str, ...]) -> tuple[str, ...]:
        """Some variables as the user writes them."""
        names = dict(zip(self.variables, self.fields, strict=True))
        return tuple(names.get(name, name) for name in variables)

    def folded(self, tree: Node) -> Node:
        """The tree at the numbers' values."""
        if tree.names.isdisjoint(self.numbers):
            return tree
        if tree.op == "variable":
            return constant(self.numbers[tree.name])
        return rebuilt(tree, [self.folded(arg) for arg in tree.args])
