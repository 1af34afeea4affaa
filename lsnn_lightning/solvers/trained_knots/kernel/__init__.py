"""The inner loops of the trained knots, in C. `api.h` declares what Python may use."""

from lsnn_lightning.kernels.binding import load

ffi, lib = load(__name__)
