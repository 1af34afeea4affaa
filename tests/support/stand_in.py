"""A device for machines with no GPU. It computes on the CPU, and forbids what CUDA forbids.

Under `StandInDevice()` a tensor is on `DEVICE` if its storage is marked. Such a tensor gives NumPy no view,
and meets no tensor of the CPU unless that has no dimensions or is an index. It shows nothing of a real GPU's
speed, rounding, or want of an operation.
"""

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor
from torch.overrides import TorchFunctionMode

DEVICE = torch.device("privateuseone", 0)
CPU = torch.device("cpu")
MAY_MIX = {"copy_", "__set__", "view_as", "expand_as", "reshape_as", "_has_compatible_shallow_copy_type"}
READS = {"item", "tolist", "cpu", "nonzero", "equal", "__float__", "__bool__", "__int__"}
UNORDERED = {"index_add", "index_add_", "scatter_add", "scatter_add_"}
INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}


class StandInAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer_options():
    return {"accelerator": StandInAccelerator(), "strategy": SingleDeviceStrategy(DEVICE)}


class StandInDevice(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = 0  # that computed on the device
        self.reads = 0  # of its numbers by the host, each of which waits for it
        self.unordered = set()  # operations that add in no fixed order on CUDA

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        own = bool(args) and isinstance(args[0], Tensor) and _is_marked(args[0])
        if name == "__get__" and function.__self__ in (Tensor.device, Tensor.is_cpu):
            device = DEVICE if own else CPU
            return device if function.__self__ is Tensor.device else device == CPU
        self.reads += own and name in READS
        if own and name in UNORDERED:
            self.unordered.add(name)
        if name in ("to", "cpu", "type_as"):
            return _moved(name, args, kwargs, own)
        if own and name in ("numpy", "__array__"):
            if not kwargs.get("force"):
                raise TypeError(f"can't convert {DEVICE} tensor to numpy")
            return function(*args, **kwargs).copy()
        if name == "_parse_to":
            return function(*args, **kwargs)

        tensors = [each for each in _leaves((args, *kwargs.values())) if isinstance(each, Tensor)]
        marked = [_is_marked(each) for each in tensors]
        there = any(marked)
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]).type == DEVICE.type, CPU
            return _placed(function(*args, **kwargs), there, tensors)
        if name.startswith("new_") or name in MAY_MIX:
            return (
                _placed(function(*args, **kwargs), own, tensors)
                if name.startswith("new_")
                else function(*args, **kwargs)
            )
        if not there:
            return function(*args, **kwargs)

        strays = [each for each, mark in zip(tensors, marked, strict=True) if not mark and each.ndim]
        if name in INDEXING and own:
            strays = [each for each in strays if not any(each is index for index in _leaves(args[1]))]
        in_place = (name.endswith("_") and not name.endswith("__")) or name in (
            "__iadd__",
            "__isub__",
            "__imul__",
        )
        if strays or (in_place and isinstance(args[0], Tensor) and not own):
            raise RuntimeError(f"{name}: expected all tensors on one device, but found {DEVICE} and cpu")
        self.calls += 1
        result = function(*args, **kwargs)
        for each in _leaves(result):
            if isinstance(each, Tensor) and not any(each is given for given in tensors):
                _storage(each).on_stand_in = True
        return result


def _leaves(nested):
    """Several times as fast as torch's `tree_leaves`."""
    if isinstance(nested, (tuple, list)):
        return [leaf for each in nested for leaf in _leaves(each)]
    return [nested]


def _storage(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return (tensor._values() if tensor.is_sparse else tensor).untyped_storage()


def _is_marked(tensor):
    return hasattr(_storage(tensor), "on_stand_in")


def _placed(result, there, given):
    """A new tensor on the device or off it. It may share the memory of an array, or of one that was given."""
    if not isinstance(result, Tensor) or _is_marked(result) == there:
        return result
    if any(_storage(result) is _storage(each) for each in given) or not _storage(result).resizable():
        result = result.clone()
    if there:
        _storage(result).on_stand_in = True
    return result


def _moved(name, args, kwargs, own):
    tensor, *rest = args
    like = next((each for each in rest if isinstance(each, Tensor)), None)
    copy = kwargs.pop("copy", False)
    if name == "cpu":
        there, dtype = False, None
    elif like is not None:
        there, dtype = _is_marked(like), like.dtype
    else:
        device, dtype, *_ = torch._C._nn._parse_to(*rest, **kwargs)
        there = own if device is None else device.type == DEVICE.type
    moved = tensor.to(dtype or tensor.dtype, copy=copy or there != own)
    if there:
        _storage(moved).on_stand_in = True
    return moved
