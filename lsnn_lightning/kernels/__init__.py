"""The C kernels that train ReLU networks on a mesh, and in `binding.py` the way to call any kernel."""

from lsnn_lightning.kernels.binding import load

ffi, lib = load(__name__)
