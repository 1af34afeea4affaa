"""What differs between a CPU and an accelerator."""

import torch
from torch import Tensor

# A CPU wants arrays that stay in its cache. An accelerator wants few operations, each long enough to hide
# its launch; at this factor a chunk's arrays take about 3 GB.
LARGER_CHUNKS = 32


def chunk_size(on_cpu: int, device: torch.device) -> int:
    return on_cpu if device.type == "cpu" else on_cpu * LARGER_CHUNKS


def add_at(totals: Tensor, index: Tensor, values: Tensor, dim: int = 0) -> Tensor:
    """`index_add_` in an order that repeats. Each of the two ways does so on one device."""
    if totals.is_cpu:
        return totals.index_add_(dim, index, values)
    totals.movedim(dim, 0).index_put_((index,), values.movedim(dim, 0), accumulate=True)
    return totals


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """As `tensor.to`, but cast on the host. In one call a Mac's GPU would cast, and has no float64."""
    return tensor.to(dtype).to(device) if tensor.is_cpu else tensor.to(device).to(dtype)
