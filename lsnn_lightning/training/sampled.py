"""`method: sampled` as a recipe: a random start in each block, and rounds of cells that shrink.

Fronts are first so wide that the problem is nearly linear and they find their places. They then narrow, in
step with the viscosity, which selects the entropy solution.
"""

import copy
import dataclasses
import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import torch

from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.mesh.sample import Sample
from lsnn_lightning.mesh.sampling import draw_points, sobol
from lsnn_lightning.network.base import Network, values_at
from lsnn_lightning.network.conversion import ConvertedNetwork, to_relu
from lsnn_lightning.network.tanh import TanhNetwork
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.residuals.sampled.drawing import draw_sample, whole_box
from lsnn_lightning.residuals.sampled.functional import SampledFunctional
from lsnn_lightning.residuals.sampled.terms import FieldFunction, SampledTerms, data_bounds, fields
from lsnn_lightning.residuals.sampled.waves import natural_sides
from lsnn_lightning.training import constants
from lsnn_lightning.training.partition import Timeline, blocks_needed
from lsnn_lightning.training.plan import Accepted, Attempt, OptimizerStage, Outcome, Verdict
from lsnn_lightning.training.recipe import Recipe
from lsnn_lightning.training.sampled_settings import SampledSettings
from lsnn_lightning.training.stages import stages_of
from lsnn_lightning.training.starts.at_random import start_at_random


class SampledPlan(Recipe):
    """The blocks of `settings` on the `law`, which has the ranges of `settings.vary`."""

    dtype = torch.float64  # differences across a cell of 1e-5 need it

    def __init__(
        self, law: Law, settings: SampledSettings, seed: int = 0, processes: ProcessGroup | None = None
    ) -> None:
        super().__init__(law, settings, seed, processes)
        self.settings, self.inputs = settings, law.dim + len(law.ranges) + 1
        self.usual = constants.SAMPLED[min(self.inputs, max(constants.SAMPLED))]
        self.widths, self.cells = settings.widths or self.usual.widths, settings.cells or self.usual.cells
        self.timeline = Timeline(law, [law.t_end], lambda end: settings.blocks or self._blocks_needed(end))
        self.stages = self._stages()
        self.check(self.widths, lambda: self._new(self.blocks[0]))

    @property
    def remark(self) -> str:
        converted = "Each block was trained with tanh, and then converted into a ReLU network."
        return converted if self.settings.activation == "relu" else ""

    def propose(self, accepted: Sequence[Accepted]) -> Attempt | None:
        self.finished = index = len(accepted)
        if index >= len(self.blocks):
            return None
        block, previous = self.blocks[index], accepted[-1].network if accepted else None
        network, before = self._new(block), self._before(accepted)
        started = self.saved and self.saved.into(network, block)
        if isinstance(started, TanhNetwork):
            started.reframe(*self._frame(block))
        elif not started and previous and self.settings.network is not None:
            network = copy.deepcopy(previous).requires_grad_()

        def redraw(network: Network, stage: int, round: int, held_out: bool = False) -> tuple[Sample]:
            box = whole_box(self.law, block.boxes[0], next(network.parameters()).device)
            seed = hash((self.seed, index, stage, round, held_out)) % 2**62
            places = ((stage, round), (len(self.stages) - 1, self.stages[-1].rounds - 1))
            width, last = (self._width(*place, bool(started)) for place in places)
            return (
                draw_sample(
                    self.law, box, network, before, self.cells, width, seed, self.processes, width - last
                ),
            )

        functional = partial(SampledFunctional, law=self.law, before=before)
        grids = redraw(network.to(self.processes.device), 0, 0)
        return self.attempt(block, grids, network, functional, redraw=redraw)

    def review(self, attempt: Attempt, outcome: Outcome) -> Verdict:
        if math.isfinite(outcome.loss) and (verdict := self.past_the_law(attempt)):
            return verdict
        self.finished += math.isfinite(outcome.loss)
        return Verdict.accept(self._as_asked(attempt) if math.isfinite(outcome.loss) else attempt, outcome)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.stages = self._stages()

    def _blocks_needed(self, end: float) -> float:
        return blocks_needed(self.law, end)

    def _as_asked(self, attempt: Attempt) -> Attempt:
        """With the network converted, if the settings ask for ReLUs."""
        if self.settings.activation == "relu" and isinstance(attempt.network, TanhNetwork):
            return dataclasses.replace(attempt, network=self._converted(attempt.network, attempt.block))
        return attempt

    def _stages(self) -> list[OptimizerStage]:
        """The more blocks the run was first cut into, the fewer steps each gets by default."""
        settings, first = self.settings, self.timeline.first
        usual = max(constants.FEWEST_STEPS, 2 * self.usual.steps // (first + 1))
        steps = [
            count or usual * (1 if optimizer == "lm" else constants.CHEAPER_STEPS)
            for optimizer, count in zip(settings.optimizers, settings.by_stage(settings.steps), strict=True)
        ]
        # More steps buy both more rounds and longer ones.
        stages = stages_of(settings, steps, geodesic=True)
        return [
            dataclasses.replace(each, rounds=min(each.steps, round(2 * each.steps**0.5))) for each in stages
        ]

    def _width(self, stage: int, round: int, started: bool) -> float:
        """Of a round's fronts. It falls geometrically, the further the more steps there are."""
        stages = self.stages
        optimizers = zip(self.settings.optimizers, stages, strict=True)
        effort = sum(
            each.steps / (1 if name == "lm" else constants.WEAKER_STEPS) for name, each in optimizers
        )
        narrowest = self.usual.width * math.sqrt(self.usual.steps / effort)
        if started:  # its fronts are in place
            return min(narrowest, self.usual.width)
        falling = (1 - constants.HELD_ROUNDS) * sum(each.rounds for each in stages)
        narrowest = max(narrowest, constants.WIDEST / constants.FASTEST_FALL**falling)
        done = (sum(each.rounds for each in stages[:stage]) + round) / falling
        return constants.WIDEST * min(1, narrowest / constants.WIDEST) ** min(1, done) ** constants.EARLY_FALL

    def _new(self, block: Block) -> Network:
        if self.settings.network is not None:
            return self.own_network()
        network = TanhNetwork(self.inputs, self.widths, len(self.law.fields)).to(self.dtype)
        generator = torch.Generator().manual_seed(hash((self.seed, self.finished)) % 2**62)
        network.reframe(*self._frame(block))
        start_at_random(network, data_bounds(self.law).mean(0), generator)
        return network

    def _frame(self, block: Block) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The centre and the reach of the inputs, in which the fastest waves run at 45°; and the spreads."""
        box = whole_box(self.law, block.boxes[0])
        terms = SampledTerms(self.law, box)
        return box.mean(0), torch.maximum(natural_sides(terms), box[1] - box[0]) / 2, terms.spreads

    def _before(self, accepted: Sequence[Accepted]) -> FieldFunction:
        """The values up to the next block's start: the initial data, or those of the blocks as trained."""
        if not accepted:
            return lambda z: self.law.initial(z[..., :-1])
        starts, finished = [each.block.t_start for each in accepted[1:]], list(accepted)

        @cache
        def trained(index: int) -> FieldFunction:
            network = finished[index].network
            return partial(values_at, network.smooth() if isinstance(network, ConvertedNetwork) else network)

        def values(z: torch.Tensor) -> torch.Tensor:
            owners = torch.bucketize(z[..., -1].contiguous(), z.new_tensor(starts))
            found = z.new_empty(*z.shape[:-1], len(self.law.fields))
            for index in owners.unique().tolist():
                found[owners == index] = fields(trained(index), z[owners == index])
            return found

        return values

    @torch.no_grad()
    def _converted(self, network: TanhNetwork, block: Block) -> Network:
        box, count = whole_box(self.law, block.boxes[0], network.centre.device), constants.CONVERSION_POINTS
        space, spread = range(self.law.dim), sobol(count, box[0], 0)
        points = draw_points(partial(fields, network), box, space, self.usual.width, spread, count)
        finer = self.usual.width / self._width(0, 0, started=True)
        return to_relu(network, points.z, points.share, finer).to(box.device)
