"""What a solver that has no adjoint gives as its way to gradients."""

from collections.abc import Sequence
from typing import NoReturn

from torch import Tensor, nn

from lsnn_lightning.equations.law import Law
from lsnn_lightning.errors import GradientError
from lsnn_lightning.functions.held import Held
from lsnn_lightning.network.tracking import Sensitivity


class NoRays(Sensitivity):
    """Stands for the gradients of a `method` until `runs.gradients` puts differences in its place."""

    def __init__(self, method: str, held: list[Held], tolerance: float) -> None:
        self.method, self.held, self.tolerance = method, held, tolerance
        self.obstacle = f"problem: the {method} solver has no adjoint"

    @classmethod
    def of(cls, method: str, law: Law, blocks: Sequence[nn.Module], tolerance: float) -> "NoRays | None":
        """None if no tensor of the law requires a gradient, or if nothing was solved."""
        held = [each for function in law.functions() for each in function.held() if each.copy.requires_grad]
        return cls(method, held, tolerance) if held and blocks else None

    def values(self, *points: Tensor) -> NoReturn:
        raise GradientError(self.obstacle)

    integral = passed = flux = waiting = shifts = values  # type: ignore[assignment]
