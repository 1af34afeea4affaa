"""The mesh computes on a device that forbids mixing devices and NumPy views, and gives the CPU's values."""

import pytest
import torch
from meshed import WATER, line
from stand_in import DEVICE, StandInDevice

import lsnn_lightning as lsnn
from lsnn_lightning.solvers.base import Start
from lsnn_lightning.solvers.mesh import constants
from lsnn_lightning.solvers.mesh.solver import Mesh

PROBLEMS = {
    "a road": line(
        "where(x < 0.4, 2, 1 + t)*u*(1 - u)",
        [0, 1],
        0.1,
        0.2,
        [{"flow": "0.6 - t"}, "wall"],
        source="x < 0.3",
    ),
    "a column": line(
        "u", [0, 1], 0.1, 0, [{"flow": 1}, 0], diffusion="0.1 + u", storage="u + u**2", source="-u"
    ),
    "a tank": WATER
    | {"t_end": 0.1, "initial": {"h": "2 - x", "q": 0}, "boundary": {"x": [{"q": "0.1*h"}, "wall"]}},
    "a plane": {
        "flux": ["u*y", "u**2"],
        "domain": {"x": [0, 1], "y": [0, 1]},
        "t_end": 0.1,
        "initial": "x < y",
        "boundary": {"x": ["y*t", "wall"], "y": "periodic"},
        "diffusion": 0.1,
    },
}


@pytest.fixture(autouse=True)
def small_levels_too(monkeypatch):
    """The first level stays on the CPU, and the others go to the device."""
    monkeypatch.setattr(constants, "FIRST_CELLS", {1: 4, 2: 3})
    monkeypatch.setattr(constants, "DEVICE_VALUES", 10)


def values(name, device):
    law = lsnn.Problem(**PROBLEMS[name]).law(True)
    (block,) = Mesh(0.9).blocks(law, Start(device=torch.device(device)), lambda done: None)
    return block.values.u


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_mesh_gives_the_values_of_the_cpu(name):
    with StandInDevice() as device:
        found = values(name, DEVICE)
        assert found.is_cpu and device.calls > 1000 and not device.unordered
    torch.testing.assert_close(found, values(name, "cpu"), rtol=0, atol=1e-12)


def test_small_levels_leave_the_device_alone(monkeypatch):
    monkeypatch.setattr(constants, "DEVICE_VALUES", 1000)
    with StandInDevice() as device:
        values("a tank", DEVICE)
    assert device.calls == 0


@pytest.mark.gpu
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_gpu_gives_them_too_and_repeats_itself(name):
    found = values(name, "cuda")
    assert torch.equal(found, values(name, "cuda"))
    torch.testing.assert_close(found, values(name, "cpu"), rtol=0, atol=1e-7)
