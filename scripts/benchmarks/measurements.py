"""Networks trained on a law and on readings, against the truth behind those readings.

    .venv/bin/python -m scripts.benchmarks.measurements                    # the table of docs/measurements.md
    .venv/bin/python -m scripts.benchmarks.measurements freeway --speeds NGSIM_US80_4pm_Velocity_Data.txt

All readings are synthetic but those of `freeway`, whose file is in github.com/Urbanity-Lab/PIDL. An error is
the relative one in L1, over all fields; for `freeway` it is the root mean square between the detectors. Each
run has one thread.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import qmc

import lsnn_lightning as lsnn
from scripts.benchmarks.sampled_laws import DAM, cole_hopf, stoker
from scripts.peers.cases import _sine as sine

UNKNOWN = {"initial": "unknown", "boundary": "unknown"}
TIMES, POINTS = 24, 1024


class Case(NamedTuple):
    """The `truth` (N,) or (N, fields) is at the `points` (N, d + 1), time last."""

    problem: dict[str, Any]
    unknowns: dict[str, Any]
    data: list[dict[str, Any]]
    points: np.ndarray
    truth: np.ndarray


def synthetic(
    problem: dict[str, Any], unknowns: dict[str, Any], data: list[Any], exact: Callable[..., np.ndarray]
) -> Case:
    (lower, upper), spread = (
        np.array([*problem["domain"].values()]).T,
        qmc.Sobol(len(problem["domain"]), seed=1),
    )
    times = problem["t_end"] * (np.arange(TIMES) + 0.61) / TIMES
    slices = [np.c_[qmc.scale(spread.random(POINTS), lower, upper), np.full(POINTS, t)] for t in times]
    truth = np.concatenate([exact(z[0, -1], *z.T[:-1]) for z in slices])
    return Case(problem, unknowns, data, np.concatenate(slices), truth)


def read(points: np.ndarray, exact: Callable[..., np.ndarray], noise: float) -> np.ndarray:
    """Rows with noisy values of the first field."""
    values = np.array([np.ravel(exact(z[-1], *z[:-1, None]))[0] for z in points])
    return np.c_[points, values + np.random.default_rng(4).normal(0, noise, len(points))]


def scattered(problem: dict[str, Any], count: int) -> np.ndarray:
    spans, generator = [*problem["domain"].values(), (0, problem["t_end"])], np.random.default_rng(3)
    return np.stack([generator.uniform(*span, count) for span in spans], 1)


def sensors(places: Any, times: Any) -> np.ndarray:
    return np.array([[*np.ravel(place), t] for place in places for t in times], float)


def wave() -> Case:
    """A sine that breaks, with k = 1."""
    problem = {"flux": "k*u**2/2", "domain": {"x": [0, 2]}, "t_end": 0.8, "parameters": {"k": 0.5}}
    problem |= {"initial": "unknown", "boundary": "periodic"}
    data = [{"rows": read(scattered(problem, 200), sine, 0.02), "sigma": 0.02}]
    return synthetic(problem, {"k": [0.1, 3]}, data, sine)


def viscous() -> Case:
    """k = 1 and nu = 0.003183."""
    problem = {"flux": "k*u**2/2", "diffusion": "nu", "domain": {"x": [-1, 1]}, "t_end": 1, **UNKNOWN}
    exact = partial(cole_hopf, nu=0.01 / np.pi)
    data = [{"rows": read(scattered(problem, 2000), exact, 0.01)}]
    problem["parameters"] = {"k": 0.5, "nu": 0.02}
    return synthetic(problem, {"k": [0.1, 3], "nu": [1e-3, 0.1]}, data, exact)


def dam() -> Case:
    """Only the depth is read, and g = 1. The water is known to be at rest at first."""
    problem = DAM | {"flux": {"h": "q", "q": "q**2/h + g*h**2/2"}, "parameters": {"g": 2}, **UNKNOWN}
    problem["initial"] = {"h": "unknown", "q": 0}
    data = [{"rows": read(scattered(problem, 400), stoker, 0.005), "measures": "h"}]
    return synthetic(problem, {"g": [0.2, 5]}, data, stoker)


def plume() -> Case:
    """Twenty-five sensors in a plane, with a = 0.6, b = 0.3 and D = 0.01."""

    def exact(t: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        variance = 0.01 + 0.02 * t
        return (
            0.01 / variance * np.exp(-((x - 0.2 - 0.6 * t) ** 2 + (y - 0.3 - 0.3 * t) ** 2) / (2 * variance))
        )

    problem = {"flux": ["a*u", "b*u"], "diffusion": "D", "domain": {"x": [0, 1], "y": [0, 1]}, "t_end": 1}
    problem |= {"parameters": {"a": 0.3, "b": 0, "D": 0.03}, **UNKNOWN}
    places = sensors(*2 * [np.linspace(0.1, 0.9, 5)])
    data = [{"rows": read(sensors(places, np.linspace(0, 1, 21)), exact, 0.005)}]
    return synthetic(problem, {"a": [-2, 2], "b": [-2, 2], "D": [1e-3, 0.1]}, data, exact)


def road() -> Case:
    """Six loops read only speeds, in metres and seconds, with a free speed of 30."""

    def exact(t: float, x: np.ndarray) -> np.ndarray:
        def entering(when: np.ndarray) -> np.ndarray:
            return 0.03 + 0.008 * np.sin(when / 25) + 0.003 * np.sin(when / 11 + 1)

        u = np.full_like(x, 0.03)
        for _ in range(200):  # along the characteristics, back to the entry
            u = (u + entering(t - x / (30 * (1 - 2 * u / 0.2)))) / 2
        return u

    problem = {"flux": "vmax*u*(1 - u/0.2)", "domain": {"x": [0, 2000]}, "t_end": 300, **UNKNOWN}
    points = sensors(np.linspace(0, 2000, 6), np.arange(0, 301, 6))
    data = [
        {"rows": read(points, lambda t, x: 30 * (1 - exact(t, x) / 0.2), 0.2), "measures": "vmax*(1 - u/0.2)"}
    ]
    return synthetic(problem | {"parameters": {"vmax": 34}}, {"vmax": [15, 50]}, data, exact)


def wrong() -> Case:
    """The readings of `wave`, under a linear law."""
    case = wave()
    return case._replace(problem=case.problem | {"flux": "k*u"})


def freeway(file: str) -> Case:
    """Measured speeds at 81 places and 180 times, of which five detectors are read."""
    speeds, seen = np.loadtxt(file), np.arange(81) % 20 == 0
    rows = np.stack([*np.meshgrid(20.0 * np.arange(81), 5.0 * np.arange(180), indexing="ij"), speeds], -1)
    problem = {"flux": "c*u + s*u**2/2", "domain": {"x": [0, 1600]}, "t_end": 895, **UNKNOWN}
    problem["parameters"], others = {"c": -16, "s": 0}, rows[~seen].reshape(-1, 3)
    data = [{"rows": rows[seen].reshape(-1, 3)}]
    return Case(problem, {"c": [-80, 20], "s": [-3, 3]}, data, others[:, :2], others[:, 2])


CASES = {each.__name__: each for each in (wave, viscous, dam, plume, road, wrong)}


def train(case: Case, seed: int = 0) -> tuple[Any, np.ndarray, float]:
    """The calibration, its errors at the case's points, and its CPU seconds."""
    started, options = time.process_time(), {"solver": {"method": "sampled"}, "seed": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsnn.CalibrationWarning)
        problem, quiet = lsnn.Problem(**case.problem), {"enable_progress_bar": False}
        fit = lsnn.calibrate(problem, case.unknowns, case.data, trainer=quiet, **options)
    seconds = time.process_time() - started
    return fit, fit.solution(*case.points.T) - case.truth, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", help=f"any of: {' '.join(CASES)} freeway")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--speeds", metavar="FILE", help="the measured speeds of `freeway`")
    options = parser.parse_args()
    cases = CASES | ({"freeway": partial(freeway, options.speeds)} if options.speeds else {})
    if unknown := set(options.names) - set(cases):
        parser.error(f"no problem is called {min(unknown)}; `freeway` needs --speeds")
    torch.set_num_threads(1)
    print("| problem | seed | error | unknowns | weight | CPU s |\n| --- | ---: | ---: | --- | --- | ---: |")
    for name in options.names or cases:
        case = cases[name]()
        for seed in options.seeds:
            fit, errors, seconds = train(case, seed)
            error = np.abs(errors).sum() / np.abs(case.truth).sum()
            shown = f"{np.sqrt(np.mean(errors**2)):.2f}" if name == "freeway" else f"{error:.1e}"
            values = (
                f"{k} = {v:.4g} ± {fit.standard_errors[k] or np.nan:.2g}" for k, v in fit.values.items()
            )
            weight = median(fit.report["law_weights"])
            print(
                f"| `{name}` | {seed} | {shown} | {', '.join(values)} | {weight:g} | {seconds:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
