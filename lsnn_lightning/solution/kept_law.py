"""The part of a law in 1D that a solution keeps and saves, to say how much flows and how fast it moves."""

import math
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.equations.coupled import Coupled
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.functions.expression import Compiled, Node, compile_tree
from lsnn_lightning.functions.saved_trees import pack_tree, unpack_tree
from lsnn_lightning.functions.search import doubles

FLUX, DIFFUSION, STORAGE = "flux", "diffusion", "storage"


@dataclass(frozen=True, eq=False)
class KeptLaw:
    """Flux, diffusion and storage as expressions in the `variables`, x and t, all in the user's units.

    Attributes:
        variables: What the expressions call the fields.
        scaling: That of all the fields, since one field's terms may take the others.
        terms: For each field, those that it has, by kind. One that was Python code is None once it is saved.
        usable: The values of a single field at which its terms are defined.
        landmarks: The rising places at which a term may jump, bend or peak.
        has_source: Whether any field has one.
        ring: Whether the ends are joined.
        walls: Whether the lower and the upper end let nothing pass.
    """

    variables: tuple[str, ...]
    scaling: Scaling
    terms: list[dict[str, Node | None]]
    usable: tuple[float, float]
    landmarks: Tensor
    has_source: bool
    ring: bool
    walls: tuple[bool, ...]

    @classmethod
    def of(cls, law: Law) -> "KeptLaw | None":
        """None beyond one dimension, and for a family of laws."""
        if law.dim > 1 or law.ranges:
            return None
        terms: list[dict[str, Node | None]] = [{} for _ in law.fields]
        marks, low, high = [doubles([])], -math.inf, math.inf
        for kind, given in ((FLUX, law.fluxes[0]), (DIFFUSION, law.diffusions), (STORAGE, law.storages)):
            trees = given.as_trees() if isinstance(given, Coupled) else None
            for name, term in given.items():
                stated, index = term.stated, law.fields.index(name)
                terms[index][kind] = trees[index] if trees else stated.tree()
                low, high = max(low, stated.usable[0]), min(high, stated.usable[1])
                if stated.function.depends_on("x"):
                    marks.append(stated.function.landmarks("x", *law.box[0]))
        walls = tuple(side.closed and not law.periodic(0) for side in law.sides[0])
        usable = float(low), float(high)
        landmarks = torch.cat(marks).unique()
        return cls(
            law.variables, law.scaling, terms, usable, landmarks, law.has_source, law.periodic(0), walls
        )

    def value(self, kind: str, field: int, u: Tensor, x: Tensor, t: Tensor) -> Tensor:
        """A term (N,) that the field has, at the values u (N, fields) and at places and times (N,)."""
        return self._compiled[field][kind]([*u.clamp(*self.usable).unbind(1), x, t]).expand_as(x)

    @cached_property
    def _compiled(self) -> list[dict[str, Compiled]]:
        names = [*self.variables, "x", "t"]
        return [{kind: compile_tree(tree, names) for kind, tree in own.items() if tree} for own in self.terms]

    def pack(self) -> dict[str, Any]:
        terms = [{kind: tree and pack_tree(tree) for kind, tree in own.items()} for own in self.terms]
        plain = {each.name: getattr(self, each.name) for each in fields(self)}
        return plain | {"scaling": asdict(self.scaling), "terms": terms}

    @classmethod
    def unpack(cls, saved: dict[str, Any]) -> "KeptLaw":
        terms = [{kind: rows and unpack_tree(rows) for kind, rows in own.items()} for own in saved["terms"]]
        built: dict[str, Any] = {"scaling": Scaling.unpack(saved["scaling"]), "terms": terms}
        return cls(**saved | built)

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptLaw.unpack, (self.pack(),)
