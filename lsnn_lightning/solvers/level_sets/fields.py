"""Trees and stacks as torch modules."""

import itertools
from typing import Any

import torch
from torch import Tensor, nn

from lsnn_lightning.solvers.level_sets.constants import DEEPEST
from lsnn_lightning.solvers.level_sets.stack import Stack
from lsnn_lightning.solvers.level_sets.tree import Tree


class Field(nn.Module):
    """A `Tree` as a module, which can be saved, differentiated, exported and moved to any device.

    Its values are held to single precision, so that they can be saved in half the room.
    """

    box: Tensor
    child: Tensor
    values: Tensor

    def __init__(self, *shape: int, trained: bool = False) -> None:
        super().__init__()
        dim, depth, cells, leaves, channels = shape
        if dim not in (2, 3) or not 0 <= depth <= DEEPEST:
            raise ValueError("the network's tree is damaged")
        self.shape, self.depth = list(shape), depth
        self.register_buffer("box", torch.zeros(2, dim, dtype=torch.float64))
        self.register_buffer("child", torch.full((cells,), -1, dtype=torch.int32))
        values = torch.zeros(leaves, 5**dim, channels, dtype=torch.float64)
        if trained:
            self.values = nn.Parameter(values)
        else:
            self.register_buffer("values", values)
        self.register_state_dict_post_hook(_narrow)
        self.register_load_state_dict_post_hook(_check_children)

    @staticmethod
    def shape_of(tree: Tree) -> list[int]:
        return [tree.dim, tree.depth, len(tree.child), len(tree.values), tree.values.shape[2]]

    @torch.no_grad()
    def fill(self, tree: Tree) -> None:
        self.box.copy_(torch.from_numpy(tree.box))
        self.child.copy_(torch.from_numpy(tree.child))
        self.values.copy_(torch.from_numpy(tree.values).float())

    def tree(self) -> Tree:
        return Tree(*(each.detach().contiguous().numpy() for each in (self.box, self.child, self.values)))

    def forward(self, x: Tensor) -> Tensor:
        """Each channel (N, C) at its own point x (N, C, d), or all at one (N, 1, d)."""
        return self.channels(x, torch.arange(self.values.shape[2], device=x.device))

    def channels(self, x: Tensor, channel: Tensor) -> Tensor:
        """The values at points (..., d), in channels that broadcast with them."""
        dim = x.shape[-1]
        p = ((x - self.box[0]) / (self.box[1] - self.box[0])).clamp(0, 1)
        strides = torch.arange(dim - 1, -1, -1, device=x.device)
        cell = self.child[0].expand(p.shape[:-1]).long()
        for _ in range(self.depth):
            half, inner = p >= 0.5, cell >= 0
            p = torch.where(inner[..., None], 2 * p - half.to(p.dtype), p)
            cell = torch.where(inner, self.child[(cell + (half * 2**strides).sum(-1)).clamp(min=0)], cell)
        half = p >= 0.5
        r, first = 4 * p - 2 * half, (-1 - cell) * 5**dim + (2 * half * 5**strides).sum(-1)
        weights, flat = ((r - 1) * (r - 2) / 2, r * (2 - r), r * (r - 1) / 2), self.values.flatten(0, 1)
        total = flat.new_zeros(())
        for node in itertools.product(range(3), repeat=dim):
            term = flat[first + sum(i * 5 ** (dim - 1 - a) for a, i in enumerate(node)), channel]
            for axis, i in enumerate(node):
                term = term * weights[i][..., axis]
            total = total + term
        return total


class StackField(Field):
    """A `Stack` as a module: a field whose channels are the level functions of its `levels`."""

    levels: Tensor

    def __init__(self, *shape: int, trained: bool = False) -> None:
        super().__init__(*shape, trained=trained)
        self.register_buffer("levels", torch.zeros(shape[-1], dtype=torch.float64))

    def stack(self) -> Stack:
        return Stack(self.levels.numpy(), self.tree())

    def between(self, x: Tensor, k: Tensor) -> Tensor:
        """φ (N, K) at any levels k (N, K), if its own are even. Beyond them it goes straight on."""
        low, high, last = self.levels[0], self.levels[-1], len(self.levels) - 1
        place = (k - low) / (high - low) * last
        nearest = (place.detach() + 0.5).long().clamp(1, last - 1)
        below, middle, above = self.channels(x, torch.stack([nearest - 1, nearest, nearest + 1]))
        r = place - nearest
        return middle + r * (above - below + r.clamp(-1, 1) * (above - 2 * middle + below)) / 2


def _narrow(field: Field, state: dict[str, Any], prefix: str, _: object) -> None:
    """Unless rounding would change them, as after training. An export needs them as they are."""
    values = state[prefix + "values"]
    if type(values) is Tensor and values.is_cpu and (values.float() == values).all():
        state[prefix + "values"] = values.float()


def _check_children(field: Field, _: object) -> None:
    """The compiled kernel trusts these indices, and they may come from a file."""
    dim, depth, cells, leaves, _ = field.shape
    waiting = field.child[:1].long()
    for _ in range(depth + 1):
        inner = waiting[waiting >= 0]
        if (waiting < -leaves).any() or (inner + 2**dim > cells).any() or len(waiting) > cells:
            break
        waiting = field.child[(inner[:, None] + torch.arange(2**dim, device=inner.device)).flatten()].long()
    if len(waiting) or not cells:
        raise ValueError("the network's tree is damaged")
