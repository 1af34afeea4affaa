"""The published method as a recipe: equal cells, and fixed blocks that each start from the one before."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import nn
from torch.optim.lr_scheduler import StepLR

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.queues import flow_sides, queue_beside, waiting_in
from lsnn_lightning.equations.sides import Flow
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.network.base import Network, values_at
from lsnn_lightning.network.relu import ReLUNetwork
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.residuals.base import Functional
from lsnn_lightning.residuals.centroids.constants import CHUNK_CELLS
from lsnn_lightning.residuals.centroids.functional import KNOWN_SIDES, CentroidFunctional
from lsnn_lightning.residuals.centroids.schemes import SCHEMES
from lsnn_lightning.residuals.faces.functional import FaceFunctional
from lsnn_lightning.residuals.faces.profile import Profile
from lsnn_lightning.training.constants import CHUNK_NUMBERS, FITTING_LOSS, LONGEST_BLOCK, MAX_RESTARTS, PROBES
from lsnn_lightning.training.paper_mesh import EqualCells
from lsnn_lightning.training.paper_settings import PaperSettings
from lsnn_lightning.training.partition import Timeline
from lsnn_lightning.training.plan import Accepted, Attempt, Outcome, Reason, Stopping, Verdict
from lsnn_lightning.training.recipe import Recipe, compares_losses, probes, trial_optimizers
from lsnn_lightning.training.refusals import check_line, check_one_sided, check_transport_alone
from lsnn_lightning.training.stages import stages_of
from lsnn_lightning.training.starts.characteristics import start_on_characteristics
from lsnn_lightning.training.starts.constants import RAMP_CELLS, THINNEST_RAMP
from lsnn_lightning.training.starts.even import start_evenly


class PaperPlan(Recipe):
    """The blocks of `settings` on the `law`, in whatever units that has."""

    def __init__(
        self, law: Law, settings: PaperSettings, seed: int = 0, processes: ProcessGroup | None = None
    ) -> None:
        super().__init__(law, settings, seed, processes)
        self.settings, self.faces, self.restarts = settings, settings.residual == "faces", 0
        self.stages = stages_of(settings, settings.by_stage(settings.steps))
        for index, optimizer in enumerate(settings.optimizers):
            if settings.decay_every and optimizer == "adam":
                decay = partial(StepLR, step_size=settings.decay_every, gamma=settings.decay)
                self.stages[index] = replace(self.stages[index], scheduler=decay)
        # Adam's noise is far above float32's rounding.
        precise = self.faces or any(map(compares_losses, trial_optimizers(self.stages)))
        self.dtype = torch.float64 if precise else torch.float32
        check_transport_alone(law, (*KNOWN_SIDES, Flow) if law.dim == 1 else KNOWN_SIDES, "method: `paper`")
        if self.faces:
            check_line(law, "residual: faces")
        if settings.start == "characteristics":
            check_line(law, "start: characteristics")
        self.timeline = Timeline(law, [law.t_end], self._count, settings.shape)
        weights = self.check(settings.widths, lambda: self._new(self.blocks[0]))
        self.mesh.check(self.blocks[-1], self.dtype)
        if settings.shape == "nested":
            check_one_sided(law)
        # For each point a chunk holds a row of the Jacobian, or else activations.
        activations = sum(settings.widths)
        if settings.network:
            activations = max(sum(self.own_network().widths), math.isqrt(weights))
        numbers = weights if self.faces or "lm" in settings.optimizers else activations
        self._chunk_cells = max(1, min(CHUNK_CELLS, CHUNK_NUMBERS // numbers))

    @property
    def mesh(self) -> EqualCells:
        return EqualCells(self.law, self.settings, self.blocks[0])

    def propose(self, accepted: Sequence[Accepted]) -> Attempt | None:
        self.finished = len(accepted)
        if self.finished >= len(self.blocks):
            return None
        block, previous = self.blocks[self.finished], accepted[-1].network if accepted else None
        network, functional = self._start(block, previous), self._functional(block, accepted)
        stopping = partial(Stopping, patience=self.settings.patience, gain=self.settings.gain)
        return self.attempt(block, self.mesh.grids(block), network, functional, stopping)

    def review(self, attempt: Attempt, outcome: Outcome) -> Verdict:
        if math.isfinite(outcome.loss) and (verdict := self.past_the_law(attempt)):
            return verdict
        died = outcome.reason != Reason.NOT_FINITE and self._died(attempt, outcome)
        if died and self.restarts < MAX_RESTARTS and not isinstance(self.settings.network, nn.Module):
            self.restarts += 1
            return Verdict.again()
        self.finished, self.restarts = self.finished + math.isfinite(outcome.loss), 0
        wider = "raise solver.widths" if self.settings.network is None else "change solver.network"
        advice = f"The network died to a constant from every start: {wider} or lower solver.rate."
        return Verdict.accept(attempt, outcome, within_tolerance=not died, advice=advice if died else "")

    @property
    def clamp(self) -> tuple[float, float] | None:
        return self.law.scalar.bounds if self.faces and self.law.scalar.keeps_range else None

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"restarts": self.restarts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.restarts = state.get("restarts", 0)

    def _count(self, end: float) -> float:
        return max(self.settings.blocks, end / LONGEST_BLOCK if self.faces else 0)

    def _functional(self, block: Block, accepted: Sequence[Accepted]) -> Callable[[Cells], Functional]:
        law, settings, previous = self.law, self.settings, accepted[-1].network if accepted else None
        if self.faces:
            profile, chunk = Profile.at_start(law, previous, block.t_start), self._chunk_cells
            return partial(FaceFunctional, law=law, profile=profile, alpha=settings.alpha, chunk_cells=chunk)
        return partial(
            CentroidFunctional,
            law=law,
            scheme=SCHEMES[settings.residual],
            alpha=settings.alpha,
            lag=settings.lag,
            previous=previous,
            dtype=self.dtype,
            chunk_cells=self._chunk_cells,
            waiting=self._waiting(accepted),
        )

    @torch.no_grad()
    def _waiting(self, accepted: Sequence[Accepted]) -> list[float]:
        """Outside the two ends of a line, after these blocks."""
        waiting = [0.0, 0.0]
        for side, each in product(flow_sides(self.law), accepted):
            span = each.block.t_start, each.block.t_end
            field = partial(values_at, copy.deepcopy(each.network).cpu())
            table = queue_beside(self.law, side, field, span, waiting[side.end])
            waiting[side.end] = float(waiting_in(table, table.new_tensor(span[1])))
        return waiting

    def _start(self, block: Block, previous: Network | None) -> Network:
        if self.saved and not self.restarts and (saved := self.saved.into(self._new(block), block)):
            return saved
        # A shock that centroids have trained has the width that their flux needs, so they keep that network.
        if self.settings.start == "characteristics" and (self.faces or previous is None or self.restarts):
            return self._on_characteristics(block, previous)
        if previous is None or self.restarts:
            return self._new(block)
        return copy.deepcopy(previous).requires_grad_().to(self.dtype)

    def _new(self, block: Block) -> Network:
        if self.settings.network is not None:
            return self.own_network(self.restarts)
        network = ReLUNetwork(self.law.dim + 1, self.settings.widths).to(self.dtype)
        generator = torch.Generator().manual_seed(self.seed)
        for _ in range(1 + self.restarts):
            start_evenly(network, *block.boxes[-1], generator)
        return network

    def _on_characteristics(self, block: Block, previous: Network | None) -> Network:
        law, network = self.law, ReLUNetwork(2, self.settings.widths).double()
        share = THINNEST_RAMP if self.faces else RAMP_CELLS / self.mesh.shapes(block)[0][0]
        generator = torch.Generator().manual_seed(hash((self.seed, self.finished, self.restarts)))
        profile = Profile.at_start(law, previous, block.t_start)
        start_on_characteristics(
            network, law, block, profile, share * (law.upper[0] - law.lower[0]), generator
        )
        return network.to(self.dtype)

    @torch.no_grad()
    def _died(self, attempt: Attempt, outcome: Outcome) -> bool:
        """Whether the network is constant on the block, though the loss shows that no constant fits."""
        law, weight = self.law, next(attempt.network.parameters())
        size = max(map(abs, law.scalar.bounds)) or 1.0
        volume = math.prod(b - a for a, b in zip(law.lower, law.upper, strict=True))
        if not outcome.loss > FITTING_LOSS * size * size * volume:
            return False
        least, greatest = values_at(attempt.network, probes(law, attempt.block, PROBES).to(weight)).aminmax()
        return bool(greatest - least <= torch.finfo(self.dtype).eps * greatest.abs())
