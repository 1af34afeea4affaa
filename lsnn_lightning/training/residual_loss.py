"""The finite-volume loss, for a training loop of one's own."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from lsnn_lightning.autodiff import refused
from lsnn_lightning.equations.following import Following
from lsnn_lightning.errors import InputError, brief
from lsnn_lightning.io.plain import plain
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.models import AnyModel
from lsnn_lightning.problem.problem import Problem, check_problem
from lsnn_lightning.residuals.sampled.drawing import draw_sample, whole_box
from lsnn_lightning.residuals.sampled.functional import SampledFunctional
from lsnn_lightning.training.constants import MAX_CELLS_SAMPLED, MIN_CELLS_SAMPLED
from lsnn_lightning.training.refusals import check_law
from lsnn_lightning.training.settings import is_count, is_number

PLACES = (
    "ResidualLoss: has no gradient by an end of the domain, or by the place or time of a jump, which no cell "
    "feels. Detach that tensor, or spread the jump, as tanh((x - a) / 0.01) does."
)


class ResidualLoss(nn.Module):
    """The loss of `method: sampled` over the whole of a problem's space and time.

    Call it with any model from points (n, d + 1), time last, to values (n, fields), both in the problem's
    units. For one field the values may also be (n,). It draws cells where that model is steep, from torch's
    global generator, and leaves the loss's parts in `terms`. Data that are `unknown` have no part.

    The loss has gradients by the tensors and modules in the problem, as well as by the model. While one draw
    serves, so do its units, weights and viscosity, and the loss is one smooth function of those tensors.

    Args:
        problem: The equation and its data.
        cells: How many are drawn.
        width: That of fronts, as a part of the domain's side. Lower it as training goes on, for sharper ones.
        redraw_every: The calls that one draw serves. Another model, width or number of cells gets a new one.
    """

    def __init__(
        self, problem: Problem, cells: int = 500, width: float = 0.01, redraw_every: int = 10
    ) -> None:
        super().__init__()
        check_problem(problem)
        self.problem, self.cells, self.width = problem.with_readings({}), cells, width
        self._stated, self.law = self.problem.statement, self.problem.law(scaled=True)
        self._following: Following | None = None  # if the problem has tensors that require gradients
        self._placing: list[Tensor] = []  # those of them by which the loss has none
        self.redraw_every = redraw_every
        self.terms: dict[str, Tensor] = {}
        self._functional: SampledFunctional | None = None
        self._drawn_for: object = None
        self._calls = 0  # with these cells
        check_law(self.law)
        self._check()

    def forward(self, model: Callable[..., Any]) -> Tensor:
        self._check()
        given, stated = AnyModel(model, len(self.law.fields)), self.problem.statement
        # Drawing costs several times as much as the loss and its gradient do.
        wanted = (id(model), given.like.device, self.cells, self.width, stated.box)
        redraw = wanted != self._drawn_for or self._calls >= self.redraw_every
        if stated is not self._stated and not redraw:  # a tensor in it has changed
            if self._following:
                self._following.move_to(self.problem.law(True, self.law.scaling))
            redraw = not self._following
        self._stated = stated
        if redraw:
            self._read()
        law = self.law

        def field(z: Tensor) -> Tensor:
            return law.scaling.value_to_unit(given(law.scaling.from_unit(z)))

        def initial(z: Tensor) -> Tensor:
            return law.initial(z[..., :-1])

        if redraw or self._functional is None:
            box = whole_box(law, ((*law.lower, 0.0), (*law.upper, law.t_end)), given.like.device)
            seed = int(torch.randint(2**62, (), device="cpu"))
            sample = draw_sample(law, box, field, initial, self.cells, self.width, seed)
            self._functional = SampledFunctional(Cells((sample,)), law, initial)
            self._drawn_for, self._calls = wanted, 0
        self._calls += 1
        terms: dict[str, Any] = {}
        mass: Any = 0
        for rows in self._functional.rows(field):
            terms[rows.term] = terms.get(rows.term, 0) + rows.values @ rows.values
            mass = mass if rows.mass is None else mass + rows.values @ rows.mass
        terms["mass"] = mass @ mass
        self.terms = {term: value.detach() for term, value in terms.items()}
        barrier = refused(PLACES, self._placing)
        return torch.stack(list(terms.values())).sum().to(given.like.dtype) * (1 + barrier)

    def _read(self) -> None:
        """Take the law as it is now, for a new draw."""
        self.law, self._following, self._placing = self.problem.law(scaled=True), None, []
        if self._stated.tracked():
            self._following = Following(self.law)
            ends = [each.given for each in self._stated.held_by_domain()]
            self.law, self._placing = self._following.law, ends + self._following.placing_jumps()

    def _check(self) -> None:
        self.cells, self.width, self.redraw_every = plain((self.cells, self.width, self.redraw_every))
        if not (is_count(self.cells) and MIN_CELLS_SAMPLED <= self.cells <= MAX_CELLS_SAMPLED):
            wanted = f"a whole number from {MIN_CELLS_SAMPLED} to {MAX_CELLS_SAMPLED:,}"
            raise InputError(f"cells: must be {wanted}, not {brief(self.cells)}")
        if not is_count(self.redraw_every):
            raise InputError(f"redraw_every: must be a whole number of calls, not {brief(self.redraw_every)}")
        if not (is_number(self.width) and 0 < self.width <= 1):
            raise InputError(f"width: must be above 0 and at most 1, not {brief(self.width)}")
