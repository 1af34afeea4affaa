"""`method: knots`: one march to a block, at the allowance that coarse solves forecast."""

import dataclasses
import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import nn

from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.queues import flow_sides
from lsnn_lightning.equations.sides import Flow, GivenValue, Outflow, Periodic, Wall
from lsnn_lightning.functions.callables import PythonFunction
from lsnn_lightning.network.base import Network
from lsnn_lightning.solvers.base import (
    SAME_TIME,
    BlockSolver,
    CannotAdvanceError,
    ErrorBound,
    ErrorEstimate,
    GaveUpError,
    OnProgress,
    RefusalError,
    SolvedBlock,
    Start,
)
from lsnn_lightning.solvers.knots import constants
from lsnn_lightning.solvers.knots.adjoint import Adjoint
from lsnn_lightning.solvers.knots.balances import loss
from lsnn_lightning.solvers.knots.binding import Kernel, MarchError
from lsnn_lightning.solvers.knots.bound import ErrorBudget
from lsnn_lightning.solvers.knots.forecast import Forecast, Forecaster
from lsnn_lightning.solvers.knots.initial_guess import with_edges
from lsnn_lightning.solvers.knots.marcher import Fineness, MarchedBlock, Marcher, Snapshot
from lsnn_lightning.solvers.knots.network import KnotNetwork
from lsnn_lightning.solvers.no_rays import NoRays


class Knots(BlockSolver):
    """A polyline in x whose knots move in time, with a bound on its error. See docs/knots.md."""

    name = "knots"

    def tolerance_for(self, law: Law) -> float:
        return self.tolerance or constants.DEFAULT_TOLERANCE

    def refusal(self, law: Law) -> str | None:
        if law.dim > 1:
            return f"it has {law.dim} dimensions of space, and the knots move along one"
        if reason := law.beyond_transport((Periodic, Outflow, Wall, GivenValue, Flow)):
            return reason
        try:
            _marcher(law)
        except RefusalError as error:
            return str(error)
        return None

    def blocks(self, law: Law, start: Start, progress: OnProgress) -> Iterator[SolvedBlock]:
        control = _Control(_marcher(law), self.tolerance_for(law), start)
        while control.time < law.t_end * (1 - SAME_TIME):
            yield control.advance(progress)

    def remark(self, law: Law) -> str:
        data = [each.stated for each in (law.initial, *(side.data for side in law.sides[0])) if each]
        keys = " or ".join(
            stated.function.key
            for stated in filter(None, [law.scalar.stated_flux(0), law.scalar.stated_source, *data])
            if isinstance(stated.function, PythonFunction) and not stated.function.is_traced(stated.box)
        )
        return keys and f"The bound assumes that no feature of {keys} lies between its samples."

    def sensitivity(self, law: Law, blocks: Sequence[nn.Module]) -> Adjoint | NoRays | None:
        if flow_sides(law):
            return NoRays.of(self.name, law, blocks, self.tolerance_for(law))
        networks = [each for each in blocks if isinstance(each, KnotNetwork) and not each.period]
        if _marcher(law).differentiable and 0 < len(networks) == len(blocks):
            return Adjoint(_marcher(law), networks, self.tolerance_for(law))
        return None


@lru_cache(1)  # the refusal, the blocks and the gradients of one law share its examination
def _marcher(law: Law) -> Marcher:
    return Marcher(Kernel(law))


@dataclasses.dataclass(frozen=True)
class _Outset:
    """Where the forecast at hand was made."""

    time: float = 0.0
    room: float = 0.0  # what the errors made by then had left of the tolerance
    allowance: float = 0.0  # as forecast


class _Control:
    """Chooses how finely each block is marched, so that the whole run's bound meets the tolerance.

    The forecast gives an allowance, and the share of the tolerance that the bound may have reached by each
    time. A block that takes more is marched again with a smaller allowance, which holds from then on.
    """

    def __init__(self, marcher: Marcher, tolerance: float, start: Start) -> None:
        self.marcher, self.law, self.tolerance = marcher, marcher.kernel.law, tolerance
        state = start.state
        self.forecast: Forecast | None = Forecast(**state["forecast"]) if state.get("forecast") else None
        self.outset, self.bounded = _Outset(**state.get("outset", {})), state.get("bounded", True)
        self.snapshot: Snapshot | None = None
        self._ready: list[MarchedBlock] = []  # of a coarse solve that was fine enough
        if saved := state.get("station"):
            fields = {**saved, "knots": saved["knots"].numpy()}
            budget = ErrorBudget(*(part.numpy() for part in fields.pop("ledger")))
            self.snapshot = Snapshot(**fields, budget=budget)
        elif start.blocks:  # of format 1, whose error is unknown
            self.snapshot, self.bounded = self._knots_of(start.blocks[-1], start.time), False

    @property
    def time(self) -> float:
        return self.snapshot.time if self.snapshot else 0.0

    def advance(self, progress: OnProgress) -> SolvedBlock:
        now, forecast = self.time, self.forecast
        watch = partial(progress, now / self.law.t_end)
        if forecast is None or not (forecast.failure or forecast.stops[-1] == self.law.t_end):
            forecast = self._look_ahead(watch)
        for attempts in range(1, constants.TRIES + 2):
            block = self._ready.pop(0) if self._ready else self._march(forecast, watch)
            if attempts > constants.TRIES or not (allowance := self._smaller_allowance(forecast, block)):
                break
            forecast = dataclasses.replace(forecast, allowance=allowance)
            watch()
        self.forecast, self.snapshot = forecast, block.snapshot

        network, ratio = block.network(self.law.periodic(0)), block.ratio(forecast.least_size)
        error: ErrorBound | ErrorEstimate | None = ErrorBound(ratio) if self.bounded else None
        if forecast.estimate is not None:
            error = ErrorEstimate(forecast.estimate, ratio if self.bounded else None)
        if not self.bounded:
            network.bounds = network.bounds.new_full((1,), np.inf)
        return SolvedBlock(
            (now, self.time),
            network,
            error,
            self._state(block.snapshot, forecast),
            advice="" if (error.value if error else ratio) <= self.tolerance else self._advice(forecast),
            queues=[torch.from_numpy(block.marched.queues[side.end]) for side in flow_sides(self.law)],
            outlook=self._outlook(forecast, error.value if error else ratio),
            shape=(len(network.spans),),
            loss=partial(loss, self.law, network),
            reason="steady state" if block.period else "marched",
            attempts=attempts,
        )

    def _smaller_allowance(self, forecast: Forecast, block: MarchedBlock) -> float | None:
        """For a block whose bound is over its share of the tolerance, if marching it again can help."""
        ratio, before = block.ratio(forecast.least_size), self.snapshot
        index = min(bisect_left(forecast.times, block.snapshot.time), len(forecast.shares) - 1)
        limit = self.tolerance - (1 - forecast.shares[index]) * self.outset.room
        carried = before.budget.total / max(block.sizes[0], forecast.least_size) if before else 0.0
        # Each retry leaves the next block less, so without a floor the knots would grow without end.
        if not (ratio > limit > carried and forecast.allowance > self.outset.allowance * constants.FINER**2):
            return None
        factor = constants.AIM * (limit - carried) / (ratio - carried)
        return forecast.allowance * max(factor ** (1 / constants.ORDER), constants.FINER)

    def _outlook(self, forecast: Forecast, error: float) -> float | None:
        """The coarse solves mostly tell it before the first block. No work mends what the data may hide."""
        if forecast.failure:
            return None if forecast.final else math.inf
        worst = max(error, forecast.outlook or 0.0)
        return worst if worst > self.tolerance and not self.marcher.hidden.keys else None

    def _advice(self, forecast: Forecast) -> str:
        hidden = self.marcher.hidden.keys
        return (
            (hidden and f"{hidden[0]} has features too fine to be found. Widen them.")
            or forecast.advice
            or (forecast.failure and "The run was cut short.")
            or "Errors grew faster than the coarse solves foresaw; loosen solver.tolerance."
        )

    def _look_ahead(self, watch: partial[None]) -> Forecast:
        """A run that is extended has only what its earlier errors have left of the tolerance."""
        snapshot, room = self.snapshot, self.tolerance
        if snapshot and self.forecast:
            left = room - snapshot.budget.total / max(snapshot.size, self.forecast.least_size)
            snapshot = dataclasses.replace(snapshot, budget=ErrorBudget.of(self.time, 0.0))
            room = left if left > 0 else room
        forecaster = Forecaster(self.marcher, snapshot, room, watch)
        forecast = forecaster.forecast()
        # Blocks that were marched without those errors have too small a bound.
        self._ready = forecaster.blocks if snapshot is self.snapshot else []
        self.outset = _Outset(self.time, room, forecast.allowance)
        return forecast

    def _march(self, forecast: Forecast, watch: partial[None]) -> MarchedBlock:
        later = [stop for stop in forecast.stops if stop > self.time]
        if not later:  # the last stop lies a little before the failure
            since = self.outset.time
            kind = CannotAdvanceError if forecast.final else GaveUpError
            raise kind(forecast.failure, since + (self.time - since) / constants.BEFORE_FAILURE)
        # Past the limit on cells the rest is marched ever more coarsely, and the bound says what that cost.
        over = max(0, (self.snapshot.cells if self.snapshot else 0) / constants.MOST_CELLS - 1)
        allowance = forecast.allowance / constants.FINER ** min(over * constants.COARSENING, 16)
        coarsest = max(forecast.allowance, constants.COARSEST_ALLOWANCE)
        fineness = Fineness(min(allowance, coarsest), forecast.floor)
        try:
            return self.marcher.block(
                self.snapshot or self.marcher.start(fineness), fineness, later[0], watch
            )
        except MarchError as error:
            kind = CannotAdvanceError if self.marcher.kernel.is_final(error) else GaveUpError
            raise kind(self.marcher.kernel.explain(error), error.t) from None

    def _state(self, snapshot: Snapshot, forecast: Forecast) -> dict[str, Any]:
        """Saved runs fix its keys."""
        saved = _plain(snapshot, "knots", "budget") | {
            "knots": torch.from_numpy(snapshot.knots),
            "ledger": [torch.from_numpy(part) for part in vars(snapshot.budget).values()],
        }
        parts = {"station": saved, "forecast": _plain(forecast), "outset": _plain(self.outset)}
        return parts | {"bounded": self.bounded}

    def _knots_of(self, network: nn.Module, t: float) -> Snapshot:
        """The knots at the end of a block that another solver made."""
        assert isinstance(network, Network)
        law, like = self.law, next(network.parameters())
        a, b = like.new_tensor([[law.lower[0], t], [law.upper[0], t]]).split(1)
        pieces = network.pieces(a, b)
        x, u = pieces.ends(a, b)[..., 0].cpu().numpy(), pieces.value.cpu().numpy()
        x, u = np.maximum.accumulate(np.append(x[:, 0], x[-1, 1])), np.append(u[:, 0], u[-1, 1])
        u = u.clip(*law.scalar.bounds) if law.scalar.keeps_range else u
        return self.marcher.snapshot(t, with_edges(self.marcher.kernel, x, u, u), 0.0)


def _plain(record: object, *without: str) -> dict[str, Any]:
    """Its fields, with Python's numbers for NumPy's, which a checkpoint would save but refuse to load."""
    plain = {key: np.array(value).tolist() for key, value in vars(record).items() if key not in without}
    return plain | {key: tuple(plain[key]) for key in plain if isinstance(getattr(record, key), tuple)}
