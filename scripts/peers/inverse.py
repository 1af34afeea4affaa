"""A breaking wave and its flux's factor from 200 noisy readings: ours beside DeepXDE's inverse mode.

Both get the readings of the example `fit_wave`. DeepXDE gets the CPU time that ours took, for each of several
settings. It rewrites scripts/peers/inverse.json and the table in docs/peers.md.
"""

import argparse
import dataclasses
import itertools
import json
import time
from pathlib import Path

import numpy as np
import yaml

import lsnn_lightning as lsnn
from lsnn_lightning import examples
from scripts.peers import summary
from scripts.peers.cases import CASES

RESULTS, PAGE = Path(__file__).with_suffix(".json"), Path(__file__).parents[2] / "docs" / "peers.md"
MARKS = "<!-- written by scripts.peers.inverse -->", "<!-- end of the inverse table -->"
CONFIG = yaml.safe_load(examples.texts()["fit_wave"])
WAVE = dataclasses.replace(CASES["sine"], t_end=CONFIG["problem"]["t_end"])
VISCOSITIES, DATA_WEIGHTS = (0, 0.002, 0.01), (10, 100)
ADAM_SHARE = 0.3  # of the time, after which L-BFGS takes over
STEPS = 200  # between two looks at the clock and the error


def ours():
    started = time.process_time()
    problem, quiet = lsnn.Problem(**CONFIG["problem"]), {"enable_progress_bar": False}
    found = lsnn.calibrate(problem, **CONFIG["calibrate"], solver=CONFIG["solver"], trainer=quiet)
    seconds = time.process_time() - started
    errors = WAVE.errors(lambda t, x: found.solution(x[:, 0], t))
    return {**errors, "k": found.values["k"], "seconds": seconds}


def deepxde(viscosity, weight, seconds):
    """Train u_t + k u u_x = viscosity u_xx and k. Yields figures every few steps, until the time is up."""
    from scripts.peers.pinn import ADDED, CANDIDATES, HIDDEN, INSIDE, ON_SIDES, RATE, dde

    spent, started = 0.0, time.process_time()
    dde.config.set_random_seed(0)
    k = dde.Variable(CONFIG["problem"]["parameters"]["k"])

    def equation(z, u):
        residual = dde.grad.jacobian(u, z, j=1) + k * u * dde.grad.jacobian(u, z, j=0)
        return residual - viscosity * dde.grad.hessian(u, z, i=0, j=0) if viscosity else residual

    rows = np.loadtxt(CONFIG["calibrate"]["data"][0]["file"], delimiter=",", skiprows=2)
    box = dde.geometry.GeometryXTime(
        dde.geometry.Interval(*WAVE.side), dde.geometry.TimeDomain(0, WAVE.t_end)
    )
    conditions = [
        dde.icbc.PeriodicBC(box, 0, lambda z, on: on),
        dde.icbc.PointSetBC(rows[:, :2], rows[:, 2:]),
    ]
    data = dde.data.TimePDE(box, equation, conditions, INSIDE[1], ON_SIDES[1])
    model = dde.Model(data, dde.nn.FNN([2, *HIDDEN, 1], "tanh", "Glorot normal"))
    options = {"loss_weights": [1, weight, weight], "external_trainable_variables": k, "verbose": 0}
    dde.optimizers.set_LBFGS_options(maxcor=50, maxiter=2 * STEPS)
    model.compile("adam", lr=RATE, **options)
    while spent < seconds:
        if spent > ADAM_SHARE * seconds:
            z = box.random_points(CANDIDATES)
            data.add_anchors(z[np.abs(model.predict(z, operator=equation))[:, 0].argsort()[-ADDED:]])
            model.compile("L-BFGS", **options)
        model.train(iterations=STEPS, display_every=STEPS, verbose=0)
        spent += time.process_time() - started
        if spent > ADAM_SHARE * seconds:
            errors = WAVE.errors(lambda t, x: model.predict(np.c_[x, np.full(len(x), t)])[:, 0])
            yield {**errors, "k": k.item(), "seconds": spent}
        started = time.process_time()


def measure():
    """By the label of each run. DeepXDE's figures are those of its best stage, by the exact solution."""
    import torch._dynamo

    import lsnn_lightning.runs.wiring  # noqa: F401  and `calibrate` would import Lightning

    torch.set_num_threads(1)
    results = {"`lsnn calibrate`, nothing set": (own := ours())}
    for viscosity, weight in itertools.product(VISCOSITIES, DATA_WEIGHTS):
        best = min(deepxde(viscosity, weight, own["seconds"]), key=lambda point: point["l1"])
        results[f"DeepXDE, ν = {viscosity:g}, readings weighted {weight}"] = best
    return {label: {key: float(f"{x:.4g}") for key, x in each.items()} for label, each in results.items()}


def table(results):
    rows = [["solver", "L1", "L2", "k, of 1", "CPU s"]]
    for label, run in results.items():
        rows.append(
            [label, f"{run['l1']:.1e}", f"{run['l2']:.1e}", f"{run['k']:.3f}", summary.short(run["seconds"])]
        )
    return summary.markdown(rows, 1)


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    RESULTS.write_text(json.dumps(results := measure(), indent=1, ensure_ascii=False) + "\n", "utf-8")
    print(summary.rewrite(results, PAGE, table, MARKS))


if __name__ == "__main__":
    main()
