"""Problems for the mesh solver, and its solves with no Trainer."""

from types import SimpleNamespace

import torch

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.direct import DirectSolve
from lsnn_lightning.solvers.features import LawFeatures
from lsnn_lightning.solvers.mesh.cells import MeshCells
from lsnn_lightning.solvers.mesh.march import MeshMarch
from lsnn_lightning.solvers.mesh.solver import Mesh

OPEN = ["outflow", "outflow"]


def line(flux, x, t_end, initial, sides=OPEN, **more):
    return {
        "flux": flux,
        "domain": {"x": x},
        "t_end": t_end,
        "initial": initial,
        "boundary": {"x": sides},
        **more,
    }


WATER = line({"h": "q", "q": "q**2/h + h**2/2"}, [-1, 1], 1, None, fields=["h", "q"])
GAS = line(
    {"rho": "m", "m": "m**2/rho + p", "E": "(E + p)*m/rho"},
    [0, 1],
    1,
    None,
    fields=["rho", "m", "E"],
    parameters={"p": "0.4*(E - m**2/(2*rho))"},
)


def gas(left, right, t_end):
    """The keys of a shock tube, from two states of density, speed and pressure."""
    states = [(rho, rho * v, p / 0.4 + rho * v**2 / 2) for rho, v, p in (left, right)]
    initial = {name: f"where(x < 0.5, {a}, {b})" for name, a, b in zip(GAS["fields"], *states, strict=True)}
    return {"initial": initial, "t_end": t_end}


def solved(problem, tolerance=None):
    solve = DirectSolve(lsnn.Problem(**problem), Mesh(tolerance))
    *_, last = solve.blocks()
    return SimpleNamespace(solution=solve.solution, estimate=last.error.value, advice=last.advice)


def marched_once(problem, count):
    """One level's centres (..., d) and last values (..., fields) in the problem's units, and its steps."""
    law = lsnn.Problem(**problem).law(True)
    march = MeshMarch(cells := MeshCells(LawFeatures(law), count, torch.device("cpu")), None)
    *_, last = march.run([law.t_end])
    centres, values = law.scaling.from_unit(cells.centres)[..., :-1], last.u.movedim(0, -1)
    return centres.numpy(), law.scaling.value_from_unit(values).numpy(), march.steps
