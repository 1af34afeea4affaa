"""Time an Adam step on the first block of the paper's shock, here and in a plain PyTorch loop.

    .venv/bin/python -m scripts.paper.adam [--steps 5000] [--rounds 3] [--no-kernel]

Both run on one thread, in float32, on the same 6,000 cells and 2-10-10-1 network. This package's figure is a
whole call of `solve` over its steps, so it includes Lightning and its set-up.
"""

import argparse
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from lightning.pytorch import Callback
from torch import Tensor, nn

import lsnn_lightning as lsnn
from lsnn_lightning.network.sweep import CompiledSweep
from lsnn_lightning.residuals.centroids.interior import CompiledInterior

H, DURATION, ALPHA, RATE = 0.01, 0.2, 20.0, 0.003
PLAIN_SHARE = 0.1  # of the steps: the plain loop has no set-up to spread over them


class Seconds(NamedTuple):
    wall: float
    cpu: float


class PlainLoop:
    """The block as the paper's formulas read: autograd, and one network call for each stencil point."""

    def __init__(self) -> None:
        self.network = nn.Sequential(
            nn.Linear(2, 10), nn.ReLU(), nn.Linear(10, 10), nn.ReLU(), nn.Linear(10, 1)
        )
        self.optimizer = torch.optim.Adam(self.network.parameters(), lr=RATE)
        x, t = -1 + H * (torch.arange(300) + 0.5), H * (torch.arange(round(DURATION / H)) + 0.5)
        centroids = torch.cartesian_prod(x, t)
        self.stencil = [centroids + torch.tensor(shift) for shift in ((0, 0), (-H, 0), (H, 0), (0, -H))]
        self.sides = torch.cartesian_prod(torch.tensor([-1.0, 2.0]), t)
        self.bottom = torch.cartesian_prod(x, torch.zeros(1))
        self.given, self.initial = ((z[:, :1] <= 0).float() for z in (self.sides, self.bottom))

    def loss(self) -> Tensor:
        here, left, right, earlier = (self.network(z) for z in self.stencil)
        residual = (here - earlier) / H + (roe(here, right) - roe(left, here)) / H
        boundary = (self.network(self.sides) - self.given).square().sum()
        interface = (self.network(self.bottom) - self.initial).square().sum()
        return H * H * residual.square().sum() + H * boundary + ALPHA * H * interface

    def run(self, steps: int) -> None:
        for _ in range(steps):
            self.optimizer.zero_grad()
            self.loss().backward()
            self.optimizer.step()


def roe(left: Tensor, right: Tensor) -> Tensor:
    return torch.where(left + right >= 0, left, right) ** 2 / 2


def solve_block(steps: int, **trainer: object) -> None:
    problem = lsnn.Problem("u**2 / 2", {"x": [-1, 2]}, DURATION, "where(x <= 0, 1, 0)", {"x": [1, 0]})
    solver = {"method": "paper", "blocks": 1, "h": H, "alpha": ALPHA, "rate": RATE, "steps": steps}
    solver |= {"residual": "roe", "scaled": False, "tolerance": None}
    lsnn.solve(problem, solver=solver, trainer={"enable_progress_bar": False, **trainer})


def watched_block(steps: int) -> None:
    """With a callback, so that Lightning sees every step."""
    solve_block(steps, callbacks=[Callback()])


def per_step(run: Callable[[int], None], steps: int) -> Seconds:
    """Seconds for one step of `run(steps)`, after a short call that pays for imports."""
    run(10)
    wall, cpu = time.perf_counter(), time.process_time()
    run(steps)
    return Seconds((time.perf_counter() - wall) / steps, (time.process_time() - cpu) / steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--rounds", type=int, default=3, help="the two take turns; medians are printed")
    parser.add_argument("--no-kernel", action="store_true", help="use torch alone, as a GPU does")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    if args.no_kernel:
        CompiledSweep.serves = CompiledInterior.serves = lambda *_: False

    plain_steps = max(1, round(args.steps * PLAIN_SHARE))
    rounds = [
        (
            per_step(PlainLoop().run, plain_steps),
            per_step(solve_block, args.steps),
            per_step(watched_block, args.steps),
        )
        for _ in range(args.rounds)
    ]
    plain, ours, watched = (
        Seconds(*map(statistics.median, zip(*side, strict=True))) for side in zip(*rounds, strict=True)
    )
    name = f"lsnn-lightning, {'torch alone' if args.no_kernel else 'C kernels'}"
    print(f"{'one Adam step':<30}{'wall':>10}{'CPU':>10}")
    for label, seconds in (
        ("plain PyTorch loop", plain),
        (name, ours),
        ("the same, with a callback", watched),
    ):
        print(f"{label:<30}{1e3 * seconds.wall:>7.2f} ms{1e3 * seconds.cpu:>7.2f} ms")
    print(f"{'times faster':<30}{plain.wall / ours.wall:>10.1f}{plain.cpu / ours.cpu:>10.1f}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"peak memory of this process: {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
