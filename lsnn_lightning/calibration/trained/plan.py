"""The recipe that trains on readings: in each block a start, trials of the law's weight, and a last fit."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.calibration.constants import FIRST_SIGMA, LEAST_SIGMA
from lsnn_lightning.calibration.study import Study
from lsnn_lightning.calibration.trained import constants
from lsnn_lightning.calibration.trained.errors import Pooled, information, loosened
from lsnn_lightning.calibration.trained.folds import block_count, held_out, lacks_series, reading_weights
from lsnn_lightning.calibration.trained.functional import MeasuredFunctional, WeighedSample
from lsnn_lightning.calibration.trained.laws import Laws, WithUnknowns
from lsnn_lightning.calibration.trained.phases import (
    FINAL,
    SHARES,
    START,
    TRIAL,
    Knowledge,
    SavedWeights,
    front_width,
)
from lsnn_lightning.calibration.trained.readings import Gauge, size_of
from lsnn_lightning.calibration.trained.search import WeightSearch
from lsnn_lightning.calibration.trained.weighing import noise_of, reading_factors, usual_size
from lsnn_lightning.calibration.trained.window import Window, with_margins
from lsnn_lightning.equations.law import Law
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.network.base import Network
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.residuals.sampled.drawing import draw_sample, whole_box
from lsnn_lightning.residuals.sampled.terms import FieldFunction, SampledTerms
from lsnn_lightning.residuals.sampled.waves import natural_sides
from lsnn_lightning.training.constants import CHEAPER_STEPS
from lsnn_lightning.training.plan import Accepted, Attempt, OptimizerStage, Outcome, Verdict
from lsnn_lightning.training.sampled import SampledPlan
from lsnn_lightning.training.sampled_settings import SampledSettings
from lsnn_lightning.training.stages import stages_of


class MeasuredPlan(SampledPlan):
    """Trains each block several times, on a stretch of time that reaches into its neighbours.

    1. A *start* trains a random network while its fronts narrow, without the held-out readings.
    2. Short *trials* go on from there under other weights of the law. `WeightSearch` asks for both kinds.
    3. The *final* attempt has all readings and the chosen weight, and is the one that is kept. It goes on
       from the best trial, unless that `lacks_series`. Across a gap twice as wide, waves of a wrong speed
       may have fitted, and training does not leave such a minimum. So it then begins afresh.

    Every block has values of its own for the unknowns. Where it trusts the law, they start from those of the
    blocks before that did so too. No block is trained again, so the cost is linear in their number.
    """

    def __init__(
        self,
        study: Study,
        law: Law,
        settings: SampledSettings,
        seed: int = 0,
        processes: ProcessGroup | None = None,
    ) -> None:
        self.study, unknowns = study, study.unknowns
        super().__init__(law, settings, seed, processes)
        self.cells = settings.cells or constants.CELLS[law.dim]
        self._reviewed = law
        self.laws, self.held_out = Laws(study.problem, unknowns, law), held_out(study.data, seed)
        self.lacks_series = any(map(lacks_series, study.data, self.held_out))
        sigmas = [each.sigma or FIRST_SIGMA * each.spread for each in study.data]
        self.known = Knowledge(unknowns.guess, unknowns.guess.new_zeros(2 * [unknowns.count]), sigmas)
        self.search, self._gauges = WeightSearch(), list[Gauge]()
        self.phase, self._tried = START, self.search.chosen  # of the attempt at hand, with its level's index

    @property
    def level(self) -> constants.Trust:
        return constants.LEVELS[self._tried]

    @property
    def _is_afresh(self) -> bool:
        """Whether the attempt begins with a random network."""
        return self.phase == START or (self.phase == FINAL and self.lacks_series)

    @property
    def trained_law(self) -> Law:
        return self._reviewed

    @property
    def _position(self) -> Tensor:
        """Where the unknowns of a random network begin. A doubted law owes nothing to a trusted one."""
        return self.known.position if self._tried < constants.DOUBTING else self.study.unknowns.guess

    def propose(self, accepted: Sequence[Accepted]) -> Attempt | None:
        self.finished = index = len(accepted)
        if index >= len(self.blocks):
            return None
        self._window = window = Window(self.blocks[index], self.law, self.study.data, self.held_out)
        self.phase, self._tried = self.search.next(any(map(np.any, window.held_out)))
        phase, known, law, device = self.phase, self.known, self.law, self.processes.device
        if phase != FINAL and known.before:  # the kept block has seen the held-out readings
            unseeing = self._network(index - 1, known.before).field.requires_grad_(False)
            accepted = [*accepted[:-1], dataclasses.replace(accepted[-1], network=unseeing)]
        box, before = whole_box(law, window.slab.boxes[0], device), self._before(accepted)
        by_file = zip(self.study.data, window.rows, strict=True)
        self._gauges = gauges = [Gauge(each, rows, law, box, before) for each, rows in by_file]
        if phase != FINAL:
            gauges = [gauge[~out] for gauge, out in zip(gauges, window.held_out, strict=True)]
        self.stages = self._stages(SHARES[phase] + SHARES[START] * (phase == FINAL and self._is_afresh))
        redraw = partial(self._draw, box, before, gauges)
        # The first trials all go on from the start, so that none has had more training.
        last = known.begun if phase == TRIAL and self.search.chosen == self.search.start else known.best
        network = self._network(index, None if self._is_afresh else last)
        # The law's rows grow with the block's duration, but a defect lasts only until its wave has left.
        terms = SampledTerms(self.laws.at(self.laws.anchor(self._position)).law, box)
        lasting = min(1.0, float(natural_sides(terms)[-1]) / terms.duration) ** 2
        self._functional = partial(
            MeasuredFunctional,
            laws=self.laws,
            gauges=gauges,
            before=before,
            level=self.level,
            lasting=lasting,
            blocks=len(self.blocks),
        )
        grids = redraw(network, 0, 0)
        return self.attempt(self.blocks[index], grids, network, self._functional, redraw=redraw)

    def review(self, attempt: Attempt, outcome: Outcome) -> Verdict:
        phase, network = self.phase, attempt.network
        assert isinstance(network, WithUnknowns) and attempt.redraw
        kept = dataclasses.replace(attempt, network=network.field)
        if not math.isfinite(outcome.loss) and (phase == FINAL or self.known.best is None):
            return Verdict.accept(kept, outcome)
        (sample,) = attempt.redraw(network, len(self.stages) - 1, attempt.stages[-1].rounds - 1, False)
        assert isinstance(sample, WeighedSample)
        version = self.laws.at(self.laws.anchor(network.position))
        self._reviewed = version.law
        read = [gauge.read(network, version, sample).cpu() for gauge in self._gauges]
        if phase == FINAL:
            self._finish(network, sample, read)
            return Verdict.accept(self._as_asked(kept), outcome)
        self._judge(network, read)
        return Verdict.again()

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | copy.deepcopy({"known": vars(self.known), "search": vars(self.search)})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.known, self.search = Knowledge(**state["known"]), WeightSearch(**state["search"])

    def _draw(
        self,
        box: Tensor,
        before: FieldFunction,
        gauges: Sequence[Gauge],
        network: Network,
        stage: int,
        round: int,
        validating: bool = False,
    ) -> tuple[WeighedSample]:
        """A round's cells. All trials have the same seeds, so that only their levels differ."""
        assert isinstance(network, WithUnknowns)
        phase, level, anchor = self.phase, self.level, self.laws.anchor(network.position)
        seed = (
            hash((self.seed, self.finished, phase == START, phase == FINAL, stage, round, validating)) % 2**62
        )
        first = constants.WIDEST if self._is_afresh else level.width
        last = level.last_width if phase == FINAL else level.width
        width, version = front_width(first, last, self.stages, stage, round), self.laws.at(anchor)
        earlier = before if self.finished else lambda z: version.law.initial(z[..., :-1])
        ahead = max(0.0, width - level.width)
        sample = draw_sample(
            version.law, box, network, earlier, self.cells, width, seed, self.processes, ahead
        )
        misfits = [(gauge.read(network, version, sample) - gauge.values).cpu() for gauge in gauges]
        sizes = [size_of(each, self.law) for each in self.study.data]
        is_random = self._is_afresh and not (stage or round)
        factors, noise = reading_factors(misfits, self.known.sigmas, sizes, None if is_random else width)
        rows = torch.cat(misfits) * torch.cat(factors)
        pull = max(float(rows.nan_to_num(0, 0, 0).norm()), noise) if len(rows) else 1.0
        return (
            WeighedSample(
                **vars(sample), anchor=tuple(anchor.tolist()), pull=pull, factors=factors, noise=noise
            ),
        )

    def _judge(self, network: WithUnknowns, read: list[Tensor]) -> None:
        """Note a start or a trial, by what it has `read`. A few readings on shocks would rule squares."""
        phase, known = self.phase, self.known
        misfits = [values - gauge.values.cpu() for values, gauge in zip(read, self._gauges, strict=True)]
        sigmas = torch.cat([torch.full_like(*each) for each in zip(misfits, known.sigmas, strict=True)])
        out = torch.from_numpy(np.concatenate(self._window.held_out))
        weights = reading_weights(out, self.lacks_series and phase == START) / sigmas
        # To follow the noise of readings that it was given is no merit.
        floored = zip(misfits, map(noise_of, self.study.data), strict=True)
        errors = torch.cat(misfits).abs().where(out, torch.cat([a.abs().clamp(min=b) for a, b in floored]))
        if phase == TRIAL:
            known.tried[self._tried] = self.laws.anchor(network.position)
        if not self.search.note(phase, self._tried, errors, weights):
            return
        known.best = {name: each.to("cpu", copy=True) for name, each in network.state_dict().items()}
        known.result = {"predicted": self._window.of_block(read)}
        if phase == START:
            known.begun = known.best
            for i, (data, misfit) in enumerate(zip(self.study.data, misfits, strict=True)):
                if not data.sigma and misfit.isfinite().any():
                    known.sigmas[i] = max(usual_size(misfit), LEAST_SIGMA * data.spread)

    def _finish(self, network: WithUnknowns, sample: WeighedSample, read: list[Tensor]) -> None:
        """Note what the block has found, and make ready for the next."""
        known, processes, window = self.known, self.processes, self._window
        cells = Cells((sample,), processes.rank, processes.world).to(processes.device)
        stated = sample.noise**2 * all(each.sigma for each in self.study.data)
        anchor = torch.tensor(sample.anchor, dtype=torch.float64)
        shifts = [each - anchor for level, each in known.tried.items() if level <= self.search.chosen]
        level = self.level._replace(weight=min(self.level.weight, constants.FIRMEST))
        told = information(self._functional(cells, level=level), network, stated)
        told = loosened(told * window.own_share, shifts)  # the margins count in the neighbours
        known.result |= {
            "position": anchor,
            "information": told,
            "weight": self.level.weight,
            "fitted": window.of_block(read),
            "rows": window.of_block(window.rows),
            "bases": window.of_block([gauge.bases for gauge in self._gauges]),
        }
        if self.search.chosen < constants.DOUBTING:  # or else a false minimum would be handed down
            known.position = Pooled.of([known.position, anchor], [known.information, told]).position
            known.information = known.information + told
        known.before, known.begun, known.best, known.tried = known.best, None, None, {}
        self.search.next_block()
        self.finished += 1

    def _blocks_needed(self, end: float) -> float:
        return block_count(self.law, self.study.data)

    def _stages(self, share: float = 1.0) -> list[OptimizerStage]:
        """With a share of a block's steps."""
        settings = self.settings
        usual = constants.STEPS if self.timeline.first == 1 else constants.LATER_STEPS
        paces = [1 if optimizer == "lm" else CHEAPER_STEPS for optimizer in settings.optimizers]
        counts = zip(settings.by_stage(settings.steps), paces, strict=True)
        stages = stages_of(settings, [math.ceil(share * (n or usual * pace)) for n, pace in counts], True)
        return [
            dataclasses.replace(each, rounds=math.ceil(each.steps / (constants.ROUND_STEPS * pace)))
            for each, pace in zip(stages, paces, strict=True)
        ]

    def _network(self, index: int, weights: SavedWeights | None) -> WithUnknowns:
        network = WithUnknowns(self._new(with_margins(self.blocks[index], self.law)), self._position)
        if weights:
            network.load_state_dict(weights)
        return network.to(self.processes.device)
