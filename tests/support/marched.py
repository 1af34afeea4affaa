"""Networks and solutions of moving knots, straight from the march."""

from functools import cache

import lsnn_lightning as lsnn
from lsnn_lightning.mesh.blocks import Block
from lsnn_lightning.solvers.knots.binding import Kernel
from lsnn_lightning.solvers.knots.marcher import Fineness, Marcher
from lsnn_lightning.solvers.knots.network import KnotNetwork

RING = {"domain": {"x": [0, 2]}, "boundary": {"x": "periodic"}}
PROBLEMS = {
    # The fan is u = (x − 10) / t, and the shock is at 12 + 2t until the fan reaches it at t = 2.
    "box": {"flux": "u**2/2", "domain": {"x": [8, 20]}, "t_end": 1.5, "initial": "where(10 < x < 12, 3, 1)"},
    "sine": {"flux": "u**2/2", **RING, "t_end": 1.5, "initial": "0.5 + sin(pi*x)"},
    "standing": {"flux": "u**2/2", **RING, "t_end": 1, "initial": "x - 1"},
    "decay": {"flux": "u", "source": "-u", **RING, "t_end": 1.5, "initial": "2 + sin(pi*x)"},
    # It settles at u = exp(−x), while the inlet passes a flux of 1.
    "steady": {
        "flux": "u",
        "source": "-u",
        "domain": {"x": [0, 1]},
        "t_end": 1e5,
        "initial": 0,
        "boundary": {"x": [1, "outflow"]},
    },
}


@cache
def marched(name, allowance=1e-9):
    """The law of one of the problems, and its blocks, of which there are two at least."""
    law = lsnn.Problem(**PROBLEMS[name]).law(True)
    return law, list(
        Marcher(Kernel(law)).blocks(None, Fineness(allowance, 1.0), [0.4 * law.t_end, law.t_end])
    )


def networks(name, allowance=1e-9):
    law, blocks = marched(name, allowance)
    for block in blocks:
        march = block.marched
        arrays = (march.paths.copy(), march.sides, march.spans, march.flows, block.bounds)
        yield KnotNetwork.of(*arrays, march.start, block.snapshot.time, block.period, law.periodic(0))


def chained_knots(name, clamp=None, first=None):
    """The solution of one of the problems. `first` takes the place of its first network."""
    law, (lower, upper) = marched(name)[0], PROBLEMS[name]["domain"]["x"]
    solution = lsnn.Solution(law.scaling, [lower], [upper])
    for network in networks(name):
        block = Block.slab(law.lower, law.upper, network.t_start, network.t_end)
        solution.append((first or network).requires_grad_(False), block.boxes, clamp)
        first = None
    return solution
