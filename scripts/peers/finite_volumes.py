"""Time `method: mesh` beside PyClaw at equal error, on Sod's tube and the four quadrants. See docs/mesh.md.

python -m scripts.peers.finite_volumes     # needs the extra `peers`, and takes about three minutes
"""

import contextlib
import tempfile

import torch

from scripts.peers import networks
from scripts.peers.cases import CASES
from scripts.peers.summary import markdown, seconds_at, short
from scripts.peers.systems import SOD, PyClawRun


def tube_by_pyclaw(cells, limiter):
    """It is timed in one go, and measured in another."""
    seconds = PyClawRun(SOD, cells, limiter).march(SOD.t_end).seconds
    return SOD.errors(PyClawRun(SOD, cells, limiter)) | {"seconds": seconds}


def quadrants_by_pyclaw(cells, limiter):
    from scripts.peers import mesh

    return next(mesh.run(CASES["quadrants"], cells, limiter))


# The problem, our tolerances, PyClaw and its meshes.
DUELS = (
    (SOD, (1e-2, 3e-3, 1.5e-3), tube_by_pyclaw, (200, 400, 800, 1600, 3200, 6400)),
    (CASES["quadrants"], (2e-2, 1e-2, 5e-3), quadrants_by_pyclaw, (50, 100, 200, 400, 700)),
)


def main():
    torch.set_num_threads(1)
    rows = [["problem", "tolerance", "L1", "mesh, s", "PyClaw, s", "ratio"]]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # PyClaw's import opens a log
        for case, tolerances, theirs, meshes in DUELS:
            next(networks.run(case, method="mesh", tolerance=0.5))  # a first call costs more
            series = [
                [theirs(cells, limiter) | {"settings": {"cells": cells}} for cells in meshes]
                for limiter in ("MC", "superbee")
            ]
            for tolerance in tolerances:
                own = next(networks.run(case, method="mesh", tolerance=tolerance))
                seconds, beyond = min(seconds_at(each, own["l1"], dim=case.dim) for each in series)
                figures = [f"{own['l1']:.1e}", short(own["seconds"]), short(seconds) + " †" * beyond]
                title = case.title * (tolerance == tolerances[0])
                rows.append(
                    [
                        title,
                        f"{tolerance:g}" + " (missed)" * own["short"],
                        *figures,
                        short(own["seconds"] / seconds),
                    ]
                )
    print(markdown(rows, 1))


if __name__ == "__main__":
    main()
