"""A flow that a side offers, and that the box cannot always take."""

import torch
from torch import Tensor

from lsnn_lightning.equations.faces import SideFlux
from lsnn_lightning.equations.law import Law
from lsnn_lightning.equations.queues import jam_state, limits
from lsnn_lightning.equations.sides import Side
from lsnn_lightning.residuals.sampled.constants import QUEUE_STEPS
from lsnn_lightning.residuals.sampled.terms import FieldFunction


class QueuedFlux(SideFlux):
    """What passes a side with a given flow at the points z (N, D), where so much (N,) is `waiting`.

    What waits counts along the axis, as a flux does, and is offered within a moment.
    """

    def __init__(self, law: Law, side: Side, z: Tensor, waiting: Tensor | float) -> None:
        super().__init__(law, side, z)
        self._jam = jam_state(law, side)
        self.wanted = self.passing(torch.zeros_like(z[:, 0])) + waiting * QUEUE_STEPS / law.t_end

    def __call__(self, inner: Tensor) -> Tensor:
        return self.wanted.clamp(*self.limits(inner))

    def limits(self, inner: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest flux (N,) that can pass, beside the values (N,) just inside."""
        return limits(self.godunov, self.side, inner, self._jam)


def waiting_at(law: Law, side: Side, z: Tensor, history: FieldFunction) -> Tensor:
    """What waits (N,) at the points z (N, D) of a side, by the values that the `history` has had there.

    A queue is the greatest excess of what was offered over what could pass, in any time that ends now
    (Reich's formula). A flow that cannot be drawn out makes a queue of the other sign.
    """
    ages = (torch.arange(QUEUE_STEPS).to(z) + 0.5) / QUEUE_STEPS
    earlier = z.repeat(QUEUE_STEPS, 1, 1)
    earlier[..., -1] *= 1 - ages[:, None]
    earlier = earlier.flatten(0, 1)
    flux = QueuedFlux(law, side, earlier, 0.0)
    least, greatest = flux.limits(history(earlier).flatten())
    over, under = (
        excess.view(QUEUE_STEPS, -1).cumsum(0).amax(0).clamp(min=0)
        for excess in (flux.wanted - greatest, least - flux.wanted)
    )
    return (over - under) * z[:, -1] / QUEUE_STEPS
