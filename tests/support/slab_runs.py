"""Solves by trained knots with no Trainer. The problems lie on [0, 1], as those of their sweep do."""

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.base import Start
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.trained_knots.solver import TrainedKnots
from scripts.sweeps.random_laws import KnownLaw, fluid, line
from scripts.sweeps.trained_knots import judged

BURGERS, TRAFFIC = "u**2/2", "u*(1 - u)"
SOD = fluid((1, 0, 1), (0.125, 0, 0.1), 1.4)


def solved(section, tolerance=1e-3):
    solve = DirectSolve(lsnn.Problem(**section), TrainedKnots(tolerance))
    *_, last = solve.blocks()
    assert not last.advice
    return solve.solution


def finest_march(section, tolerance=1e-3):
    law = lsnn.Problem(**section).law(scaled=True)
    return TrainedKnots(tolerance).refinement(law, Start(), lambda done, state=None: None).level


def assert_right(known, tolerance=1e-3):
    """It says that it has met the tolerance, it has, and no field overshoots a shock by 1% of the jump."""
    run = judged(known, tolerance)
    assert run.exit == "0", run
    assert run.error <= tolerance, run
    assert run.overshoot < 0.01, run
    return run


def known(truth, *arguments, **terms):
    """The arguments are those of `line`."""
    return KnownLaw(line(*arguments, **terms), truth)
