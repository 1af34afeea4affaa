"""One start's way down, a step at a time. Its whole state is plain data, so any process can take it on."""

import copy
import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.differences import Residuals, first_steps, gentler, jacobian
from lsnn_lightning.calibration.misfit import Misfit, SearchStage, final_stage, loose_stages
from lsnn_lightning.calibration.model import UnsolvableError
from lsnn_lightning.calibration.study import Study
from lsnn_lightning.optim.lbfgs import RestartingLBFGS
from lsnn_lightning.optim.levenberg import LevenbergMarquardt, damped_solver
from lsnn_lightning.solvers.knots.solver import Knots


@dataclass(frozen=True)
class LocalSearch:
    """The state of the descent from one start, which `advance` takes one step further.

    It passes through the loose stages, from blurred data to sharp, and `stage` counts those. The `final`
    search refines the best start in one stage, at the solver's tolerance. On a mesh its cells are those that
    meet that tolerance at its `anchor`.
    """

    position: list[float]
    sigmas: list[float]
    stage: int = 0
    candidates: list[list[float]] = field(default_factory=list)  # its first step goes to the best of these
    final: bool = False
    done: bool = False
    converged: bool = False
    failure: str = ""  # why it could not be solved where it began
    loss: float = math.inf
    solves: int = 0
    losses: list[float] = field(default_factory=list)  # after each step of this stage
    steps: list[float] = field(default_factory=list)  # of the differences
    optimizer: dict[str, Any] | None = None  # its state in this stage
    anchor: list[float] = field(default_factory=list)

    @property
    def tensor(self) -> Tensor:
        """The position, held to the limits, which L-BFGS may overstep."""
        return torch.tensor(self.position, dtype=torch.float64).clamp(0, 1)


def advance(search: LocalSearch, misfit: Misfit) -> LocalSearch:
    """The search after one more step."""
    study, before = misfit.study, misfit.solves
    stages = [final_stage(study, search.anchor)] if search.final else loose_stages(study)
    step = _levenberg_step if study.optimizer == "levenberg" else _lbfgs_step
    step = _choose if search.candidates else step
    try:
        search = step(search, misfit, stages[search.stage])
    except UnsolvableError as error:
        search = replace(search, done=True, failure=str(error), loss=math.inf)
    search = replace(
        search, solves=search.solves + misfit.solves - before, losses=[*search.losses, search.loss]
    )
    if search.done or not (search.converged or len(search.losses) >= constants.STAGE_STEPS[study.optimizer]):
        return search
    if search.final and _has_outgrown_mesh(search, misfit):
        return replace(search, anchor=search.tensor.tolist(), converged=False, losses=[], optimizer=None)
    if search.stage + 1 == len(stages):
        return replace(search, done=True, optimizer=None)
    return replace(search, stage=search.stage + 1, converged=False, losses=[], optimizer=None)


def best_start(study: Study, searches: Sequence[LocalSearch]) -> LocalSearch:
    """That with which the starts' ends are compared. Those on a mesh share an error that the last has not."""
    return min(searches[:-1], key=lambda search: search.loss) if study.on_mesh else searches[-1]


def _has_outgrown_mesh(search: LocalSearch, misfit: Misfit) -> bool:
    """Whether it has come to values that need more cells than its anchor, as a smaller diffusion does."""
    here, anchor, tolerance = tuple(search.tensor.tolist()), tuple(search.anchor), misfit.study.tolerance
    if not anchor or math.dist(here, anchor) < constants.FAR_MOVE:
        return False
    try:
        return any(
            misfit.level(each, here, tolerance).count
            > constants.MORE_CELLS * misfit.level(each, anchor, tolerance).count
            for each in misfit.study.experiments
        )
    except UnsolvableError:
        return False


def _choose(search: LocalSearch, misfit: Misfit, stage: SearchStage) -> LocalSearch:
    losses, failure = [], None
    for candidate in search.candidates:
        try:
            values = misfit.residuals(replace(search, position=candidate).tensor, stage, search.sigmas)[0]
            losses.append((float(values @ values), candidate))
        except UnsolvableError as error:
            failure = error
    if failure and not losses:
        raise failure
    loss, position = min(losses)
    return replace(search, position=position, loss=loss, candidates=[])


@dataclass(frozen=True)
class _Squares:
    """A loss as `LevenbergMarquardt` takes it. Only the point that a step starts from has a Jacobian."""

    loss: float
    matrix: Tensor
    gradient: Tensor

    def normal_equations(self) -> tuple[Tensor, Tensor]:
        return self.matrix.clone(), self.gradient.clone()


def _levenberg_step(search: LocalSearch, misfit: Misfit, stage: SearchStage) -> LocalSearch:
    start = search.tensor

    residuals = partial(misfit.residuals, stage=stage, sigmas=search.sigmas)
    values = residuals(start)[0]
    loss, noise = float(values @ values), misfit.noise(stage.tolerance, search.sigmas)
    if loss <= noise:
        return replace(search, loss=loss, converged=True)
    steps = search.steps or first_steps(misfit.study.unknowns, start)
    rough = _for_slopes(stage, misfit, start, search.sigmas)
    slopes, steps = jacobian(partial(residuals, stage=rough), start, steps, misfit.unshared(stage.tolerance))
    search, enough = replace(search, loss=loss, steps=steps), max(stage.gain * loss, noise)
    # Each march has ripples δ of its own, which change the loss by 2 r·δ.
    ripple = 2 * math.sqrt(loss * noise / len(values)) * (misfit.study.method != Knots.name)
    moved = _damped(search, residuals, values, slopes, enough, ripple)
    # No later stage would free it from a kink. Coarse cells round those off.
    is_sharp = not misfit.study.on_mesh or (search.final and rough is stage)
    if moved.converged and is_sharp and not (stage.blur or stage.cell or stage.arches):
        slopes = gentler(residuals, start, steps, slopes)
        other = _damped(replace(search, optimizer=None), residuals, values, slopes, enough, ripple)
        if other.loss < moved.loss:
            return replace(other, converged=moved.loss - other.loss <= max(enough, ripple))
    return moved


def _for_slopes(stage: SearchStage, misfit: Misfit, position: Tensor, sigmas: list[float]) -> SearchStage:
    """The halved mesh, unless some reading differs there: on a shock's smear it would have a false slope."""
    if stage.anchor:
        with suppress(UnsolvableError):
            own, halved = (misfit.residuals(position, each, sigmas)[1] for each in (stage, stage.halved))
            if (own - halved).abs().max() < constants.LEAST_JUMP:
                return stage.halved
    return stage


def _damped(
    search: LocalSearch, residuals: Residuals, values: Tensor, slopes: Tensor, enough: float, ripple: float
) -> LocalSearch:
    """A step by these slopes. The search has converged if it promises, or gains, no more than `enough`.

    A gain below the `ripple` of the loss cannot be told from chance. Such a step is tried once, as the last.
    """
    start, gradient = search.tensor, slopes.T @ values
    free = ~(((start <= 0) & (gradient > 0)) | ((start >= 1) & (gradient < 0)))  # not pressed against a limit
    here = _Squares(search.loss, (slopes * free).T @ (slopes * free), gradient * free)
    boldest = damped_solver(here.matrix, constants.SAFETY_FACTOR * here.loss)
    promised = -float(boldest(here.gradient) @ here.gradient) if boldest else math.inf
    if promised <= enough:
        return replace(search, converged=True)
    position, trials = start.clone(), itertools.count()

    def closure() -> _Squares:
        if torch.equal(position.clamp_(0, 1), start):
            return here
        step = position - start
        if ripple and next(trials) and -step @ (2 * here.gradient + here.matrix @ step) <= ripple:
            return replace(here, loss=math.inf)
        try:
            return replace(here, loss=float(residuals(position)[0].square().sum()))
        except UnsolvableError:
            return replace(here, loss=math.inf)

    optimizer = _restored(
        LevenbergMarquardt([position], torch.ones_like(start), constants.SAFETY_FACTOR), search
    )
    reached = optimizer.step(closure)
    # One poor step may be the damping's fault, and two in a row are the end.
    slow = len(search.losses) > 1 and search.losses[-2] - reached <= max(enough, ripple)
    state = {"position": position.tolist(), "optimizer": optimizer.state_dict()}
    return replace(search, loss=reached, converged=optimizer.stalled or slow or promised <= ripple, **state)


def _lbfgs_step(search: LocalSearch, misfit: Misfit, stage: SearchStage) -> LocalSearch:
    """The loss is that of the nearest position within the limits, and grows with the distance from there."""
    start = torch.tensor(search.position, dtype=torch.float64)
    position = start.clone().requires_grad_()
    known = dict((search.optimizer or {}).get("known", {}))  # the loss and gradient where the last step ended

    def closure() -> Tensor:
        if (key := tuple(position.tolist())) not in known:
            try:
                known[key] = _loss_and_gradient(position, misfit, stage, search.sigmas)
            except UnsolvableError:
                if not known:
                    raise
                # The line search needs a finite slope, so it is shown a bowl around the start.
                loss, away = known[tuple(start.tolist())][0], position.detach() - start
                known[key] = 2 * loss, 2 * loss * away / (away @ away)
        position.grad = known[key][1].clone()
        return torch.tensor(known[key][0], dtype=torch.float64)

    optimizer = _restored(RestartingLBFGS([position]), search)
    optimizer.step(closure)
    loss, key = float(closure()), tuple(position.tolist())
    enough = max(stage.gain * loss, misfit.noise(stage.tolerance, search.sigmas))
    slow = len(search.losses) >= constants.PATIENCE and search.losses[-constants.PATIENCE] - loss <= enough
    state = optimizer.state_dict() | {"known": {key: known[key]}}
    return replace(
        search, position=list(key), loss=loss, converged=optimizer.stalled or slow, optimizer=state
    )


@torch.enable_grad()
def _loss_and_gradient(
    position: Tensor, misfit: Misfit, stage: SearchStage, sigmas: list[float]
) -> tuple[float, Tensor]:
    inside = position.clamp(0, 1)
    loss = misfit.residuals(inside, stage, sigmas)[0].square().sum() * (
        1 + (position - inside).square().sum()
    )
    return float(loss.detach()), torch.autograd.grad(loss, position)[0]


def _restored(optimizer: Any, search: LocalSearch) -> Any:
    if search.optimizer:
        optimizer.load_state_dict(copy.deepcopy(search.optimizer))
    return optimizer
