"""The plan of the moving knots: one march to a block, at the allowance that coarse solves forecast."""

import dataclasses
import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import torch

from lsnn_lightning.equations.law import Law
from lsnn_lightning.functions.callables import PythonFunction
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.solution import Solution
from lsnn_lightning.solvers.adaptive import AdaptiveSettings
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.adjoint import Adjoint
from lsnn_lightning.solvers.knots.binding import Kernel, MarchError
from lsnn_lightning.solvers.knots.bound import ErrorBudget
from lsnn_lightning.solvers.knots.cells import Strips
from lsnn_lightning.solvers.knots.forecast import Forecast, Forecaster
from lsnn_lightning.solvers.knots.functional import StripBalances
from lsnn_lightning.solvers.knots.initial_guess import with_edges
from lsnn_lightning.solvers.knots.marcher import Fineness, MarchedBlock, Marcher, Snapshot
from lsnn_lightning.solvers.knots.network import KnotNetwork
from lsnn_lightning.solvers.plan import (
    Accepted,
    Attempt,
    CannotAdvanceError,
    Outcome,
    Plan,
    Stopping,
    Verdict,
)


@lru_cache(1)  # a run makes its plan twice, the first time only to hear a refusal
def _marcher(law: Law) -> Marcher:
    return Marcher(Kernel(law))


@dataclasses.dataclass(frozen=True)
class Outset:
    """Where the forecast at hand was made."""

    time: float = 0.0
    room: float = 0.0  # what the errors made by then had left of the tolerance
    allowance: float = 0.0  # as forecast


class KnotPlan(Plan):
    """The march solves each block's least-squares problem as it goes, and leaves the optimiser no step.

    Every process marches alike, and they share out the strips' balances. A block whose bound is over its
    share of the tolerance is marched again with a smaller allowance, which holds for the rest of the run.
    """

    def __init__(self, law: Law, settings: AdaptiveSettings, seed: int, processes: ProcessGroup) -> None:
        self.law, self.tolerance = law, settings.tolerance or constants.DEFAULT_TOLERANCE
        self.marcher = _marcher(law)
        self.snapshot: Snapshot | None = None
        self.forecast: Forecast | None = None
        self.outset = Outset()
        self.tries = 0  # at the block at hand
        self.bounded = True  # False after a block whose error is unknown
        self._ready: list[MarchedBlock] = []

    @property
    def progress(self) -> float:
        return self.snapshot.time / self.law.t_end if self.snapshot else 0.0

    @cached_property
    def remark(self) -> str:
        law = self.law
        data = [each.stated for each in (law.initial, *(side.data for side in law.sides[0])) if each]
        keys = [
            stated.function.key
            for stated in filter(None, [law.stated_flux(0), law.stated_source, *data])
            if isinstance(stated.function, PythonFunction) and not stated.function.is_traced(stated.box)
        ]
        return f"The bound assumes that no feature of {' or '.join(keys)} lies between its samples." * bool(
            keys
        )

    def propose(self, accepted: Sequence[Accepted]) -> Attempt | None:
        law = self.law
        if accepted and self.snapshot is None:
            self.snapshot, self.bounded = self._after(accepted[-1]), False
        now = self.snapshot.time if self.snapshot else 0.0
        if now >= law.t_end * (1 - 1e-12):
            return None
        if self.forecast is None or not (self.forecast.failure or self.forecast.stops[-1] == law.t_end):
            self.forecast = self._look_ahead(now)
        self._block = block = self._ready.pop(0) if self._ready else self._march(self.forecast, now)
        network, self._paths = block.network(law.periodic(0)), block.marched.paths.copy()
        return Attempt(
            Block.slab(law.lower, law.upper, now, block.snapshot.time),
            (Strips.of(network),),
            network,
            partial(StripBalances, law),
            lambda network: torch.optim.SGD(network.parameters()),
            Stopping(steps=0),
        )

    def review(self, attempt: Attempt, outcome: Outcome) -> Verdict:
        block, forecast, network = self._block, self.forecast, attempt.network
        assert forecast is not None and isinstance(network, KnotNetwork)
        ratio = block.ratio(forecast.least_size)
        share = forecast.shares[
            min(bisect_left(forecast.times, block.snapshot.time), len(forecast.shares) - 1)
        ]
        carried = (
            self.snapshot.budget.total / max(block.sizes[0], forecast.least_size) if self.snapshot else 0.0
        )
        limit = self.tolerance - (1 - share) * self.outset.room
        # Each retry leaves the next block less, so without a floor the knots would grow without end.
        finest = self.outset.allowance * constants.FINER**2
        if ratio > limit > carried and self.tries < constants.TRIES and forecast.allowance > finest:
            factor = constants.AIM * (limit - carried) / (ratio - carried)
            allowance = forecast.allowance * max(factor ** (1 / constants.ORDER), constants.FINER)
            self.forecast, self.tries = dataclasses.replace(forecast, allowance=allowance), self.tries + 1
            return Verdict.again()

        self.snapshot, self.tries = block.snapshot, 0
        # The bound is that of the march. Whoever trains the paths any further gives it up.
        self.bounded &= np.array_equal(network.paths.detach().cpu().numpy(), self._paths)
        if not self.bounded:
            network.set_bounds(np.full(1, np.inf))
        within = (ratio if forecast.estimate is None else forecast.estimate) <= self.tolerance
        hidden = self.marcher.hidden.keys
        advice = (
            (hidden and f"{hidden[0]} has features too fine to be found. Widen them.")
            or forecast.advice
            or (forecast.failure and "The run was cut short.")
            or "Errors grew faster than the coarse solves foresaw; loosen solver.tolerance."
        )
        verdict = Verdict.accept(
            attempt,
            outcome,
            estimate=forecast.estimate,
            within_tolerance=within,
            advice="" if within else advice,
        )
        assert verdict.accepted is not None
        reason = "steady state" if block.period else "marched"
        return Verdict(
            dataclasses.replace(verdict.accepted, reason=reason, bound=ratio if self.bounded else math.inf)
        )

    def make_differentiable(self, solution: Solution) -> None:
        networks = [block.network for block in solution.blocks if isinstance(block.network, KnotNetwork)]
        whole = networks and len(networks) == len(solution.blocks) and not any(n.period for n in networks)
        if self.marcher.differentiable and whole:
            solution.sensitivity = Adjoint(self.marcher, networks, self.tolerance)

    def state_dict(self) -> dict[str, Any]:
        snapshot = self.snapshot and {
            **{key: value for key, value in vars(self.snapshot).items() if key != "budget"},
            "knots": torch.from_numpy(self.snapshot.knots),
            "ledger": [torch.from_numpy(part) for part in vars(self.snapshot.budget).values()],
        }
        parts = {
            "station": snapshot,
            "forecast": self.forecast and vars(self.forecast),
            "outset": vars(self.outset),
        }
        return _plain({**parts, "tries": self.tries, "bounded": self.bounded})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "station" not in state:  # of format 1, whose last block then gives the knots
            return
        if snapshot := state["station"]:
            fields = {**snapshot, "knots": snapshot["knots"].numpy()}
            budget = ErrorBudget(*(part.numpy() for part in fields.pop("ledger")))
            self.snapshot = Snapshot(**fields, budget=budget)
        self.forecast = state["forecast"] and Forecast(**state["forecast"])
        self.outset, self.tries, self.bounded = Outset(**state["outset"]), state["tries"], state["bounded"]

    def _look_ahead(self, now: float) -> Forecast:
        """A run that is extended has only what its earlier errors have left of the tolerance."""
        snapshot, room = self.snapshot, self.tolerance
        if snapshot and self.forecast:
            left = room - snapshot.budget.total / max(snapshot.size, self.forecast.least_size)
            snapshot, room = (
                dataclasses.replace(snapshot, budget=ErrorBudget.of(now, 0.0)),
                left if left > 0 else room,
            )
        forecaster = Forecaster(self.marcher, snapshot, room, self.watch)
        forecast = forecaster.forecast()
        # Blocks that were marched without those errors have too small a bound.
        self._ready = forecaster.blocks if snapshot is self.snapshot else []
        self.outset = Outset(now, room, forecast.allowance)
        return forecast

    def _march(self, forecast: Forecast, now: float) -> MarchedBlock:
        later = [stop for stop in forecast.stops if stop > now]
        if not later:  # the last stop lies a little before the failure
            since = self.outset.time
            raise CannotAdvanceError(forecast.failure, since + (now - since) / constants.BEFORE_FAILURE)
        # Past the limit on cells the rest is marched ever more coarsely, and the bound says what that cost.
        over = max(0, (self.snapshot.cells if self.snapshot else 0) / constants.MOST_CELLS - 1)
        allowance = forecast.allowance / constants.FINER ** min(over * constants.COARSENING, 16)
        fineness = Fineness(
            min(allowance, max(forecast.allowance, constants.COARSEST_ALLOWANCE)), forecast.floor
        )
        try:
            return self.marcher.block(self.snapshot or self.marcher.start(fineness), fineness, later[0])
        except MarchError as error:
            raise CannotAdvanceError(self.marcher.kernel.explain(error), error.t) from None

    def _after(self, block: Accepted) -> Snapshot:
        """The knots at the end of a block that another solver made."""
        (lower, upper), like = block.block.boxes[-1], next(block.network.parameters())
        a, b = like.new_tensor([[lower[0], upper[1]], upper]).split(1)
        pieces = block.network.pieces(a, b)
        x, u = pieces.ends(a, b)[..., 0].cpu().numpy(), pieces.value.cpu().numpy()
        x, u = np.maximum.accumulate(np.append(x[:, 0], x[-1, 1])), np.append(u[:, 0], u[-1, 1])
        u = u.clip(*self.law.bounds) if self.law.keeps_range else u
        return self.marcher.snapshot(upper[1], with_edges(self.marcher.kernel, x, u, u), 0.0)


def _plain(value: Any) -> Any:
    """With Python's numbers for NumPy's, which a checkpoint would save but refuse to load."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value
