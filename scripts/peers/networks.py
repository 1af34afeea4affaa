"""This project's methods, through its public interface."""

import time
import warnings
from statistics import median

import torch._dynamo  # noqa: F401  the first optimiser would import it, on the clock

import lsnn_lightning as lsnn
import lsnn_lightning.runs.wiring  # `solve` would import it, on the clock
from scripts.peers.cases import REPEATS


def run(case, **solver):
    """Solve with a config's `solver:` section. The seconds include `stating` the problem."""
    brief = case.dim == 1 and "method" not in solver
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lsnn.ToleranceWarning)
        solution, _, first = timed = _timed(case, solver)
        _, stating, seconds = zip(
            *[_timed(case, solver) for _ in range(REPEATS)] if brief else [timed], strict=True
        )
    yield {
        **case.errors(lambda t, x: solution(*x.T, t).T),
        "seconds": median(seconds),
        "stating": median(stating),
        "first": first,
        "stored": sum(tensor.numel() for tensor in solution.state_dict().values()),
        "short": any(warning.category is lsnn.ToleranceWarning for warning in caught),
    }


def _timed(case, solver):
    started = time.process_time()
    problem = lsnn.Problem(**case.config())
    stated = time.process_time()
    solution = lsnn.solve(problem, solver=solver, trainer={"enable_progress_bar": False})
    return solution, stated - started, time.process_time() - started
