"""A solver can be stopped in the midst of its work, and not only between its steps or blocks."""

import pytest
from planes import square

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.knots.binding import Kernel
from lsnn_lightning.solvers.knots.marcher import Fineness, Marcher
from lsnn_lightning.solvers.level_sets import constants
from lsnn_lightning.solvers.level_sets.carrier import Carrier
from lsnn_lightning.solvers.level_sets.solver import LevelSets


def test_a_long_march_of_the_knots_ends_with_what_its_watch_raises(monkeypatch):
    monkeypatch.setattr("lsnn_lightning.solvers.knots.constants.BLOCK_EVENTS", 10**6)
    law = lsnn.Problem("u**2/2", {"x": [0, 1]}, 1, "sin(2*pi*x)", {"x": "periodic"}, "-u").law(scaled=True)

    def watch():
        raise KeyboardInterrupt

    marcher, fineness = Marcher(Kernel(law)), Fineness(1e-12, 1.0)
    with pytest.raises(KeyboardInterrupt):
        marcher.block(marcher.start(fineness), fineness, law.t_end, watch)


def test_the_level_sets_carry_few_points_between_two_calls_of_progress(monkeypatch):
    lots, at_end = [0], Carrier.at_end

    def counted(self, x):
        lots[-1] += len(x)
        return at_end(self, x)

    monkeypatch.setattr(Carrier, "at_end", counted)
    cube = square(["u", "u/2", "-u"], 0.2, "hypot(hypot(x - 0.4, y - 0.4), z - 0.6) < 0.2")
    list(DirectSolve(cube, LevelSets()).blocks(lambda done, state=None: lots.append(0)))
    assert max(lots) == constants.CHUNK
