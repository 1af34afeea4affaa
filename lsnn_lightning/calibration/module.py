"""The LightningModule of the unknowns."""

import math
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import nn

from lsnn_lightning.calibration import constants
from lsnn_lightning.calibration.data import DataFiles
from lsnn_lightning.calibration.misfit import Misfit, StoppedError, loose_stages
from lsnn_lightning.calibration.model import UnsolvableError
from lsnn_lightning.calibration.search import LocalSearch, advance
from lsnn_lightning.calibration.study import Study
from lsnn_lightning.training.launch import process_group


class CalibrationModule(LightningModule):
    """Takes every start down to its minimum with loose solves, and then the best with tight ones.

    In a step each process advances one unfinished search, and all then hear of all. A search's course depends
    on nothing but its own state, so the result is the same on any number of processes, resumed or not.
    `position` follows the search with the least loss. `history` has (search, misfit, position) for each step.
    """

    def __init__(self, study: Study, seed: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.study, self.misfit = study, Misfit(study, study.data)
        self.position = nn.Parameter(study.unknowns.guess.clone())
        starts = _starts(study, seed, self.misfit.first_sigmas())
        self.searches, self._reserve = starts[: study.starts], starts[study.starts :]
        self.history: list[tuple[int, float, list[float]]] = []

    @property
    def best(self) -> LocalSearch:
        last = self.searches[-1]
        return last if last.final else min(self.searches, key=lambda search: search.loss)

    @property
    def finished(self) -> bool:
        return all(search.done for search in self.searches)

    def misfit_of(self, search: LocalSearch) -> float:
        """The root mean square of its residuals, in sigmas."""
        return math.sqrt(search.loss / sum(len(each.values) for each in self.study.data))

    def configure_optimizers(self) -> None:
        """Each search has an optimiser of its own, whose state travels with it."""

    def on_train_start(self) -> None:
        self._go_on()  # in case a signal has cut that short
        self.trainer.should_stop = self.finished

    def training_step(self, batch: DataFiles, batch_idx: int) -> None:
        processes, self.misfit.data = process_group(self.trainer), batch
        waiting = [index for index, search in enumerate(self.searches) if not search.done][: processes.world]
        own = waiting[processes.rank : processes.rank + 1]
        advanced = {}
        with suppress(StoppedError):  # a resumed run takes this step again
            advanced = {index: advance(self.searches[index], self.misfit) for index in own}
        for share in processes.gather(advanced):
            for index, search in share.items():
                self.searches[index] = search
                self.history.append((index, self.misfit_of(search), search.tensor.tolist()))
        self._go_on()
        with torch.no_grad():
            self.position.copy_(self.best.tensor)
        # For callbacks that monitor it. `self.log` would cost a third of a small solve.
        self.trainer.callback_metrics["misfit"] = torch.tensor(self.misfit_of(self.best))
        # Lightning counts only the steps of its own optimisers.
        if self.finished or 0 <= self.trainer.max_steps <= self.current_epoch + 1:
            self.trainer.should_stop = True

    def get_extra_state(self) -> dict[str, Any]:
        return {"searches": [asdict(search) for search in self.searches], "history": self.history}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.searches = [LocalSearch(**search) for search in state["searches"]]
        self.history = state["history"]

    def _go_on(self) -> None:
        """Once all starts have ended, begin more of them or the final search."""
        if self.finished and not self.searches[-1].final and self._best_is_alone():
            self.searches += self._reserve
        elif self.finished and not self.searches[-1].final:
            with suppress(StoppedError):
                self._refine_best()

    def _best_is_alone(self) -> bool:
        """Whether only one of the first round has found the least loss. A better one is then likely."""
        if not 1 < len(self.searches) == self.study.starts:
            return False
        best, second = sorted(search.loss for search in self.searches)[:2]
        return second > best * (1 + constants.ROUGH_GAIN) + constants.RIVAL_LOSS

    def _refine_best(self) -> None:
        for search in sorted(self.searches, key=lambda search: search.loss):
            try:
                sigmas = self.misfit.sigmas_at(search.tensor)
            except UnsolvableError:
                continue
            position = search.tensor.tolist()
            anchor = position if self.study.on_mesh else []
            self.searches.append(LocalSearch(position, sigmas, final=True, steps=search.steps, anchor=anchor))
            return


def _starts(study: Study, seed: int, sigmas: list[float]) -> list[LocalSearch]:
    """Two rounds: the first guess, and others from a Latin hypercube each. A table is only shifted.

    They enter at different blurs, since a wide one may lead all of them into the same valley.
    """
    unknowns, count, random = study.unknowns, constants.CANDIDATES, np.random.default_rng(seed)
    entries = 1 + sum(stage.blur > 0 and not stage.arches for stage in loose_stages(study))
    searches = [LocalSearch(unknowns.guess.tolist(), sigmas)]
    for index in range(2 * study.starts - 1):
        columns = []
        for _, guess in unknowns.split(unknowns.guess):
            shares = (random.permutation(count) + random.uniform(size=count))[:, None] / count
            shape = (guess - guess.min()).numpy()
            columns.append(shape + shares * (1 - shape.max()))
        candidates = np.hstack(columns).tolist()
        searches.append(LocalSearch(candidates[0], sigmas, index % entries, candidates))
    return searches
