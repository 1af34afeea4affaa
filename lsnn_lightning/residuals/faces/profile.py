"""The values from which a 1D block starts, as a broken line: the data, or the top of the block before."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lsnn_lightning.equations.law import Law
from lsnn_lightning.network.base import Network
from lsnn_lightning.residuals.faces.constants import PROFILE_HALVINGS, PROFILE_RISE, PROFILE_SAMPLES


@dataclass(frozen=True)
class Profile:
    """Values u (N,) at places x (N,) that never fall, joined by straight lines. In float64 on the CPU."""

    x: Tensor
    u: Tensor

    @classmethod
    @torch.no_grad()
    def at_start(cls, law: Law, previous: Network | None, time: float) -> "Profile":
        if previous is None:
            return _sampled(lambda x: law.initial(x[:, None]), law, law.knots[0])
        like = next(previous.parameters())
        a, b = like.new_tensor([[law.lower[0], time], [law.upper[0], time]]).split(1)
        kinks = previous.pieces(a, b).ends(a, b)[:, 0, 0].to("cpu", torch.float64)

        def values(x: Tensor) -> Tensor:
            return previous(torch.stack([x, torch.full_like(x, time)], 1).to(like)).to(x)

        return _sampled(values, law, kinks)

    def integrals(self, edges: Tensor) -> Tensor:
        """∫ u dx (M − 1,) between rising edges (M,)."""
        x, u = self.x.to(edges), self.u.to(edges)
        masses = torch.nn.functional.pad(torch.cumulative_trapezoid(self.u, self.x), (1, 0)).to(edges)
        i = (torch.bucketize(edges, x) - 1).clamp(0, len(x) - 2)
        past = edges - x[i]
        return (masses[i] + past * torch.lerp(u[i], u[i + 1], past / (x[i + 1] - x[i]) / 2)).diff()

    def filled(self) -> "Profile":
        """The same line with corners added along its jumps, so that parts of a jump can move apart."""
        rise = PROFILE_RISE * _range(self.u)
        counts = (self.u.diff().abs() / rise).ceil().clamp(min=1).long()
        i = torch.repeat_interleave(counts)
        share = (torch.arange(len(i)) - (counts.cumsum(0) - counts)[i]).double() / counts[i]
        x, u = (torch.cat([each[i].lerp(each[i + 1], share), each[-1:]]) for each in (self.x, self.u))
        return Profile(x, u)


def _sampled(function: Callable[[Tensor], Tensor], law: Law, knots: Tensor) -> Profile:
    even = torch.linspace(law.lower[0], law.upper[0], PROFILE_SAMPLES + 1, dtype=torch.float64)
    x = torch.cat([even, knots, (knots[1:] + knots[:-1]) / 2]).clamp(law.lower[0], law.upper[0]).unique()
    u = function(x)
    for _ in range(PROFILE_HALVINGS):
        steep = u.diff().abs() > PROFILE_RISE * _range(u)
        if not steep.any():
            break
        x = torch.cat([x, (x[1:] + x[:-1])[steep] / 2]).unique()
        u = function(x)
    return Profile(x, u)


def _range(u: Tensor) -> float:
    return float(u.max() - u.min()) or 1.0
