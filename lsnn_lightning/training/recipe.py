"""What the recipes share: stages, penalties, a network of the user's own, and a start from another run."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import LBFGS

from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import InputError
from lsnn_lightning.imports import constructor, describe
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.mesh.cells import Cells
from lsnn_lightning.mesh.grid import Grid
from lsnn_lightning.mesh.sampling import sobol
from lsnn_lightning.network.base import Network
from lsnn_lightning.network.dense import weight_count
from lsnn_lightning.network.user import UserNetwork
from lsnn_lightning.optim.levenberg import LevenbergMarquardt
from lsnn_lightning.processes import ProcessGroup
from lsnn_lightning.residuals.base import Functional
from lsnn_lightning.residuals.penalties import Penalties, Sum
from lsnn_lightning.residuals.sampled.drawing import whole_box
from lsnn_lightning.solvers.leaving import exit_in
from lsnn_lightning.training.constants import MAX_LM_WEIGHTS, MAX_WEIGHTS, TRIAL_POINTS
from lsnn_lightning.training.partition import Timeline
from lsnn_lightning.training.plan import Attempt, OptimizerStage, Plan, Stopping, Verdict
from lsnn_lightning.training.refusals import check_law
from lsnn_lightning.training.settings import TrainingSettings
from lsnn_lightning.training.starts.saved import SavedRun


class Recipe(Plan):
    """A plan that trains a dense network in each block of its `timeline`.

    A subclass sets `timeline`, `stages` and `dtype`, and then calls `check`.
    """

    timeline: Timeline
    stages: list[OptimizerStage]
    dtype: torch.dtype

    def __init__(
        self, law: Law, settings: TrainingSettings, seed: int, processes: ProcessGroup | None
    ) -> None:
        settings.check()
        self.law, self.seed, self.processes = law, seed, processes or ProcessGroup()
        self.finished, self._own = 0, settings.network
        self.saved = SavedRun(settings.start["run"], law) if isinstance(settings.start, dict) else None
        self.penalties: dict[str, nn.Module] = {}
        for given in settings.penalties:
            module = given if isinstance(given, nn.Module) else _penalty(given, seed)
            name = type(module).__name__
            self.penalties[f"{name} {len(self.penalties) + 1}" if name in self.penalties else name] = module

    @property
    def blocks(self) -> list[Block]:
        return self.timeline.blocks

    @property
    def trained_law(self) -> Law | None:
        return None if self.law.ranges else self.law

    @property
    def budget(self) -> int:
        return sum(stage.steps for stage in self.stages)

    @property
    def progress(self) -> float:
        return self.finished / len(self.blocks)

    def past_the_law(self, attempt: Attempt) -> Verdict | None:
        """The end of a run whose one field has left the values for which the law is stated."""
        if len(self.law.fields) == 1 and (error := exit_in(self.law, attempt.block, attempt.network)):
            time = error.time * self.law.scaling.length[-1]
            return Verdict.give_up(f"{error.failure}, t = {time:.4g}, in the block that starts")
        return None

    def state_dict(self) -> dict[str, Any]:
        return {"ends": list(self.timeline.ends), "first": self.timeline.first, "finished": self.finished}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        later = [self.law.t_end] if self.law.t_end > state["ends"][-1] else []
        # A law that ends later may have faster waves, but the blocks that were cut stay as they are.
        count = (lambda end: state["first"]) if "first" in state else self.timeline.count
        self.timeline = replace(self.timeline, ends=[*state["ends"], *later], count=count)
        self.finished = state["finished"]

    def check(self, widths: Sequence[int], network: Callable[[], Network]) -> int:
        """Refuse what would fail in training, and give the number of weights. `network` makes the first."""
        jacobian = any(isinstance(each, LevenbergMarquardt) for each in trial_optimizers(self.stages))
        points = probes(self.law, self.blocks[0], TRIAL_POINTS).to(self.dtype)
        key, weights = "widths", weight_count(points.shape[1], widths, len(self.law.fields))
        if self._own is not None:
            own = self.own_network()
            own.check(points, jacobian, len(self.law.fields))
            key, weights = "network", sum(parameter.numel() for parameter in own.parameters())
        if weights > (limit := MAX_LM_WEIGHTS if jacobian else MAX_WEIGHTS):
            raise InputError(
                f"solver.{key}: {weights:,} weights are more than the {limit:,} allowed"
                + " with lm" * jacobian
            )
        for law in self.law.members or [self.law]:
            check_law(law)
        if self.saved:
            self.saved.check_fits(network())
        if self.penalties:
            Penalties(points, len(points), self.penalties, self.law.units).check(network())
        return weights

    def own_network(self, restarts: int = 0) -> UserNetwork:
        """The user's, as every process has it: each may have drawn its own weights, with no seed."""
        given, seed, units = self._own, self.seed + restarts * 2**16, self.law.units
        if isinstance(given, nn.Module):
            network = UserNetwork(describe(given), seed, copy.deepcopy(given), vars(units))
        else:
            network = UserNetwork(dict(given or {}), seed, units=vars(units))
        network.to("cpu", self.dtype).load_state_dict(self.processes.gather(network.state_dict())[0])
        return network

    def attempt(
        self,
        block: Block,
        grids: tuple[Grid, ...],
        network: Network,
        functional: Callable[[Cells], Functional],
        stopping: Callable[[int], Stopping] = Stopping,
        redraw: Callable[[Network, int, int, bool], tuple[Grid, ...]] | None = None,
    ) -> Attempt:
        """With the penalties added to the functional."""

        def penalised(cells: Cells) -> Functional:
            count = sum(grid.count for grid in cells.grids)
            return Sum(functional(cells), Penalties(cells.centroids(), count, self.penalties, self.law.units))

        first, *later = self.stages
        loss = penalised if self.penalties else functional
        more = (first.scheduler, first.rounds, tuple(later), redraw)
        return Attempt(block, grids, network, loss, first.optimizer, stopping(first.steps), *more)


def trial_optimizers(stages: Sequence[OptimizerStage]) -> list[torch.optim.Optimizer]:
    """The stages' optimisers on a stand-in, which shows their kind and any fault in their arguments."""
    stand_in: Any = nn.ParameterList([torch.zeros(2, 2)])
    optimizers = [stage.optimizer(stand_in) for stage in stages]
    for stage, optimizer in zip(stages, optimizers, strict=True):
        if stage.scheduler:
            stage.scheduler(optimizer)
    return optimizers


def compares_losses(optimizer: torch.optim.Optimizer) -> bool:
    """Whether it evaluates several nearly equal losses in a step."""
    return isinstance(optimizer, LevenbergMarquardt | LBFGS)


def probes(law: Law, block: Block, count: int) -> Tensor:
    """So many points spread over each of the block's boxes."""
    boxes = [whole_box(law, box) for box in block.boxes]
    return torch.cat([lower.lerp(upper, sobol(count, lower, 0)) for lower, upper in boxes])


def _penalty(given: dict[str, Any], seed: int) -> nn.Module:
    if "module" in given:
        raise InputError(
            f"solver.penalties: {given['module']} was given from Python; pass one to lsnn.solve as before"
        )
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return constructor("solver.penalties", given, nn.Module)()
