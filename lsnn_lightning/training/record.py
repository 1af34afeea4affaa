"""What is told about a block: when an attempt at it starts, and when it is finished."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from lsnn_lightning.equations.scaling import Scaling
from lsnn_lightning.io.plain import plain
from lsnn_lightning.mesh.blocks import Block, Box
from lsnn_lightning.network.base import Network
from lsnn_lightning.network.tracking import TrainedSlabs
from lsnn_lightning.solution import Solution


@dataclass
class Tally:
    """What the reviewed attempts at the block at hand have cost."""

    attempts: int = 0
    steps: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class AttemptInfo:
    """An attempt that is about to be trained, in the user's units."""

    index: int  # of the block, from 0
    attempt: int  # at this block, from 0
    span: tuple[float, float]  # first and last time
    budget: int  # the most optimiser steps that it may take


@dataclass(frozen=True)
class BlockRecord:
    """A finished block, in plain values. Coordinates are in the user's units, the loss in the solver's."""

    index: int  # from 0
    span: tuple[float, float]  # first and last time
    boxes: tuple[Box, ...]  # the lower and upper corner of each space-time box, time last
    shapes: tuple[tuple[int, ...], ...]  # cells along each axis of each box
    cells: int
    widths: tuple[int, ...]
    weights: int
    terms: dict[str, float]  # the loss, by term
    steps: int  # optimiser steps, over all attempts
    attempts: int
    seconds: float  # over all attempts
    reason: str  # why the accepted attempt stopped
    estimate: float | None = None  # the solver's own estimate of its error, where it makes one
    within_tolerance: bool = True
    advice: str = ""  # what to change, when not within tolerance
    bound: float | None = None  # on the L1 error over the solution's size, at any time in the block
    first_loss: float | None = None  # of trained knots: the loss before training, as a mean over the slabs

    @property
    def loss(self) -> float:
        return sum(self.terms.values())

    @classmethod
    def of(cls, solution: Solution, tally: Tally, **figures: Any) -> "BlockRecord":
        """Of a solution's last block. `figures` are the fields that only its method knows."""
        block = solution.blocks[-1]
        region = _in_user_units(Block(block.boxes), solution.scaling)
        return cls(
            index=len(solution.blocks) - 1,
            span=(region.t_start, region.t_end),
            boxes=region.boxes,
            cells=sum(math.prod(shape) for shape in figures["shapes"] if shape),
            widths=tuple(block.network.widths) if isinstance(block.network, Network | TrainedSlabs) else (),
            weights=count_weights(block.network),
            **vars(tally),
            **plain(figures),
        )


def span_of(block: Block, scaling: Scaling) -> tuple[float, float]:
    """Its first and last time, in the user's units."""
    region = _in_user_units(block, scaling)
    return region.t_start, region.t_end


def count_weights(network: torch.nn.Module) -> int:
    return sum(parameter.numel() for parameter in network.parameters())


def _in_user_units(block: Block, scaling: Scaling) -> Block:
    boxes = scaling.from_unit(torch.tensor(block.boxes, dtype=torch.float64))
    return Block(tuple((tuple(lower), tuple(upper)) for lower, upper in boxes.tolist()))
