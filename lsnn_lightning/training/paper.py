"""The published method as a plan: fixed blocks, each starting from the one before."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.quasirandom import SobolEngine

from lsnn_lightning import kernels
from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.network.base import Network
from lsnn_lightning.network.imports import describe
from lsnn_lightning.network.relu import ReLUNetwork, weight_count
from lsnn_lightning.network.user import UserNetwork
from lsnn_lightning.optim.lbfgs import RestartingLBFGS
from lsnn_lightning.optim.levenberg import LevenbergMarquardt
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.residuals.base import Functional
from lsnn_lightning.residuals.centroids.constants import CHUNK_CELLS
from lsnn_lightning.residuals.centroids.functional import CentroidFunctional
from lsnn_lightning.residuals.centroids.schemes import SCHEMES
from lsnn_lightning.residuals.faces.functional import FaceFunctional
from lsnn_lightning.residuals.faces.profile import Profile
from lsnn_lightning.solvers.plan import Accepted, Attempt, Outcome, Plan, Stopping, Verdict
from lsnn_lightning.training.constants import (
    CHUNK_NUMBERS,
    FITTING_LOSS,
    MAX_LM_WEIGHTS,
    MAX_RESTARTS,
    MAX_WEIGHTS,
    PROBES,
    TRIAL_POINTS,
)
from lsnn_lightning.training.paper_settings import PaperSettings
from lsnn_lightning.training.partition import Partition
from lsnn_lightning.training.refusals import check_law, check_line, check_one_sided
from lsnn_lightning.training.starts.characteristics import start_on_characteristics
from lsnn_lightning.training.starts.constants import RAMP_CELLS, THINNEST_RAMP
from lsnn_lightning.training.starts.even import start_evenly


class PaperPlan(Plan):
    """The blocks of `settings` on a `law` that is unscaled, or scaled for `residual: faces`.

    Unsuitable settings raise an `InputError` at once.
    """

    def __init__(
        self, law: Law, settings: PaperSettings, seed: int = 0, processes: ProcessGroup | None = None
    ) -> None:
        settings.check()
        self.law, self.settings, self.seed = law, settings, seed
        self.processes, self.faces = processes or ProcessGroup(), settings.residual == "faces"
        # Adam's noise is far above float32's rounding; the other two compare nearly equal losses.
        self.dtype = torch.float32 if settings.optimizer == "adam" and not self.faces else torch.float64
        self.finished = self.restarts = 0
        if self.faces:
            check_line(law, "residual: faces")
        if settings.start == "characteristics":
            check_line(law, "start: characteristics")
        self.partition = Partition(law, settings, [law.t_end])
        self._chunk_cells = max(1, min(CHUNK_CELLS, CHUNK_NUMBERS // self._numbers_per_point()))
        self.partition.check(self.dtype)
        check_law(law)
        if settings.shape == "nested":
            check_one_sided(law)

    @property
    def blocks(self) -> list[Block]:
        return self.partition.blocks

    def propose(self, accepted: Sequence[Accepted]) -> Attempt | None:
        self.finished = len(accepted)
        if self.finished >= len(self.blocks):
            return None
        settings, block = self.settings, self.blocks[self.finished]
        previous, grids = accepted[-1].network if accepted else None, self.partition.grids(block)
        # A shock that centroids have trained has the width that their flux needs, so they keep that network.
        if settings.start == "characteristics" and (self.faces or previous is None or self.restarts):
            network = self._on_characteristics(block, previous)
        elif previous is None or self.restarts:
            network = self._start(block)
        else:
            network = copy.deepcopy(previous).requires_grad_()
        stopping = Stopping(
            steps=settings.steps,
            patience=settings.patience,
            gain=settings.gain,
            decay_every=settings.decay_every,
            decay=settings.decay,
        )
        return Attempt(block, grids, network, self._functional(block, previous), self._optimizer, stopping)

    def review(self, attempt: Attempt, outcome: Outcome) -> Verdict:
        died = self._died(attempt, outcome)
        if died and self.restarts < MAX_RESTARTS and not isinstance(self.settings.network, nn.Module):
            self.restarts += 1
            return Verdict.again()
        self.finished, self.restarts = self.finished + math.isfinite(outcome.loss), 0
        wider = "raise solver.widths" if self.settings.network is None else "change solver.network"
        advice = f"The network died to a constant from every start: {wider} or lower solver.rate."
        return Verdict.accept(attempt, outcome, within_tolerance=not died, advice=advice if died else "")

    @property
    def progress(self) -> float:
        return self.finished / len(self.blocks)

    @property
    def clamp(self) -> tuple[float, float] | None:
        return self.law.bounds if self.faces and self.law.keeps_range else None

    @property
    def missing_kernels(self) -> list[str]:
        built = {"_relu": kernels.relu, "_stencil": kernels.stencil} if self.dtype == torch.float32 else {}
        return [name for name, kernel in built.items() if kernel is None]

    def state_dict(self) -> dict[str, Any]:
        return {"ends": list(self.partition.ends), "finished": self.finished, "restarts": self.restarts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        later = [self.law.t_end] if self.law.t_end > state["ends"][-1] else []
        self.partition = Partition(self.law, self.settings, [*state["ends"], *later])
        self.finished, self.restarts = state["finished"], state.get("restarts", 0)

    def _functional(self, block: Block, previous: Network | None) -> Callable[[Cells], Functional]:
        law, settings = self.law, self.settings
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
        )

    def _start(self, block: Block) -> Network:
        if self.settings.network is not None:
            # Each process has drawn its own weights for a module from Python, maybe with no seed.
            own = self._own()
            own.load_state_dict(self.processes.gather(own.state_dict())[0])
            return own
        network, generator = self._dense(self.dtype), torch.Generator().manual_seed(self.seed)
        for _ in range(1 + self.restarts):
            start_evenly(network, *block.boxes[-1], generator)
        return network

    def _on_characteristics(self, block: Block, previous: Network | None) -> Network:
        law, network = self.law, self._dense(torch.float64)
        share = THINNEST_RAMP if self.faces else RAMP_CELLS / self.partition.shapes(block)[0][0]
        generator = torch.Generator().manual_seed(hash((self.seed, self.finished, self.restarts)))
        profile = Profile.at_start(law, previous, block.t_start)
        start_on_characteristics(
            network, law, block, profile, share * (law.upper[0] - law.lower[0]), generator
        )
        return network.to(self.dtype)

    def _dense(self, dtype: torch.dtype) -> ReLUNetwork:
        with torch.random.fork_rng(devices=[]):  # building a layer draws from the global generator
            return ReLUNetwork(self.law.dim + 1, self.settings.widths).to(dtype)

    def _own(self) -> UserNetwork:
        given, seed = self.settings.network, self.seed + self.restarts * 2**16
        if isinstance(given, nn.Module):
            network = UserNetwork(describe(given), seed, copy.deepcopy(given))
        else:
            network = UserNetwork(dict(given or {}), seed)
        network.to("cpu", self.dtype)
        points = _probes(self.blocks[0], TRIAL_POINTS, torch.empty(0, dtype=self.dtype))
        network.check(points, jacobian=self.settings.optimizer == "lm")
        return network

    def _numbers_per_point(self) -> int:
        """Activations, or entries of a Jacobian. Refuses a network that is too large."""
        settings = self.settings
        if settings.network is None:
            key, weights = "widths", weight_count(self.law.dim + 1, settings.widths)
            activations = sum(settings.widths)
        else:
            own = self._own()
            key, weights = "network", sum(parameter.numel() for parameter in own.parameters())
            activations = max(sum(own.widths), math.isqrt(weights))
        limit = MAX_LM_WEIGHTS if settings.optimizer == "lm" else MAX_WEIGHTS
        if weights > limit:
            raise InputError(
                f"solver.{key}: {weights:,} weights are more than the {limit:,} "
                f"allowed with {settings.optimizer}"
            )
        return weights if settings.optimizer == "lm" or self.faces else activations

    @torch.no_grad()
    def _died(self, attempt: Attempt, outcome: Outcome) -> bool:
        """Whether the network is constant on the block, though the loss shows that no constant fits."""
        law, weight = self.law, next(attempt.network.parameters())
        size = max(map(abs, law.bounds)) or 1.0
        volume = math.prod(b - a for a, b in zip(law.lower, law.upper, strict=True))
        if not FITTING_LOSS * size * size * volume < outcome.loss < math.inf:
            return False
        least, greatest = attempt.network(_probes(attempt.block, PROBES, weight)).aminmax()
        return bool(greatest - least <= torch.finfo(self.dtype).eps * greatest.abs())

    def _optimizer(self, network: Network) -> Optimizer:
        if self.settings.optimizer == "adam":
            return torch.optim.Adam(network.parameters(), lr=self.settings.rate, fused=True)
        if self.settings.optimizer == "lm":
            return LevenbergMarquardt(network.parameters())
        return RestartingLBFGS(network.parameters())


def _probes(block: Block, count: int, like: Tensor) -> Tensor:
    """So many points spread over each of the block's boxes."""
    boxes = like.new_tensor(block.boxes)
    shares = SobolEngine(boxes.shape[-1]).draw(count).to(like)
    return torch.cat([lower.lerp(upper, shares) for lower, upper in boxes])
