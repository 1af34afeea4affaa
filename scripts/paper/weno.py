"""The paper's reference for its sine wave: third-order WENO in space and RK4 in time, on a ring."""

import math

import numpy as np
import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law

COURANT = 0.9
GAUSS_POINTS = 16  # in a cell, for the means of the initial data


class Weno:
    """Cell means of a scaled, periodic law with a flux in u alone. Call it at times that do not fall."""

    def __init__(self, law: Law, cells: int) -> None:
        self.law, self.width, self.t = law, 1 / cells, 0.0
        self.centres = (torch.arange(cells, dtype=torch.float64) + 0.5) / cells
        nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(GAUSS_POINTS))
        x = self.centres[:, None] + nodes * self.width / 2
        self.u = law.initial(x.reshape(-1, 1)).view(cells, -1) @ weights / 2
        self.longest = COURANT * self.width / float(law.scalar.speed(self.u, 0).abs().max())

    def __call__(self, x: Tensor, t: float) -> Tensor:
        """Values (N,) at the points x (N, 1), both in the user's units, straight between centres."""
        scaling = self.law.scaling
        self.advance(t / scaling.length[-1])
        values = np.interp(scaling.to_unit(x)[:, 0].numpy(), self.centres.numpy(), self.u.numpy(), period=1)
        return scaling.value_from_unit(torch.from_numpy(values))

    def advance(self, t: float) -> None:
        if t < self.t:
            raise ValueError("the march cannot go back in time")
        steps = math.ceil((t - self.t) / self.longest)
        for _ in range(steps):
            u, dt = self.u, (t - self.t) / steps
            k1 = self.rate(u)
            k2 = self.rate(u + dt / 2 * k1)
            k3 = self.rate(u + dt / 2 * k2)
            self.u = u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + self.rate(u + dt * k3))
        self.t = t

    def rate(self, u: Tensor) -> Tensor:
        """du/dt, by Godunov's flux between the values on both sides of each face."""
        behind, ahead = u - u.roll(1), u.roll(-1) - u
        highs, lows = u + self._rise(behind, ahead), u - self._rise(ahead, behind)
        flux = self.law.flux(self.law.scalar.godunov(0).state(highs, lows.roll(-1)), 0)
        return (flux.roll(1) - flux) / self.width

    def _rise(self, far: Tensor, near: Tensor) -> Tensor:
        """From a cell's mean to a face, given the differences across the far face and across that one.

        Their weights are 1/3 and 2/3, each over (ε + its square)². ε ~ h² keeps third order at extrema.
        """
        far_weight, near_weight = (
            share / (4 * self.width**2 + each**2) ** 2 for share, each in ((1, far), (2, near))
        )
        return (far_weight * far + near_weight * near) / (far_weight + near_weight) / 2
