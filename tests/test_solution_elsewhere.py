"""A solution outside this package's own kernels: exported beside a wall, in ONNX, and with a Mac's GPU."""

import numpy as np
import onnxruntime
import pytest
import torch
from samples import QUIET, solved
from stand_in import DEVICE, StandInDevice

import lsnn_lightning as lsnn

# Flux, initial data, ends, source and t_end. The last settles into a steady state, which is then repeated.
WALLS = {
    "fed": ("u*(1 - u)", "0.25 + sin(7*x)/5", [0.1, "wall"], "x*(t < 0.3)/10", 1),
    "steady": ("-u - u**2", "0.25 + sin(7*x)/5", ["outflow", "wall"], "1 + x", 100),
}


def beside_a_wall(kind):
    flux, initial, ends, source, t_end = WALLS[kind]
    problem = lsnn.Problem(flux, {"x": [0, 1]}, t_end, initial, {"x": ends}, source)
    return lsnn.solve(problem, tolerance=1e-2, trainer=QUIET)


def points_in(solution, count):
    lower, upper = np.array([[*solution.lower, 0], solution.covered])[..., None]
    return tuple(map(torch.tensor, np.random.default_rng(0).uniform(lower, upper, (len(lower), count))))


@pytest.mark.slow
@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("kind", WALLS)
def test_an_export_keeps_the_mass_against_a_wall_as_its_solution_does(kind, strict):
    points = points_in(solution := beside_a_wall(kind), 200)
    assert any(block.network.period for block in solution.blocks) == (kind == "steady")
    program = torch.export.export(solution, points, strict=strict).module()
    torch.testing.assert_close(program(*points), solution(*points), rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["knots", "fed", "adam", "sampled"])
def test_onnxruntime_gives_the_same_values_at_any_number_of_points(kind, tmp_path):
    solution = beside_a_wall(kind) if kind in WALLS else solved(kind)
    points = points_in(solution, 200)
    shapes = (({0: torch.export.Dim.DYNAMIC},) * len(points),)
    torch.onnx.export(solution.eval(), points_in(solution, 3), tmp_path / "u.onnx", dynamic_shapes=shapes)
    session = onnxruntime.InferenceSession(tmp_path / "u.onnx", providers=["CPUExecutionProvider"])
    given = {each.name: z.numpy() for each, z in zip(session.get_inputs(), points, strict=True)}
    np.testing.assert_allclose(session.run(None, given)[0], solution(*points), rtol=0, atol=1e-6)


class WithoutDoubles(StandInDevice):
    """As a Mac's GPU, which holds no float64, and itself makes the cast of a tensor that leaves it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = super().__torch_function__(function, types, args, kwargs)
        if isinstance(result, torch.Tensor) and result.dtype == torch.float64:
            for each in (result, *args[:1]):
                if isinstance(each, torch.Tensor) and hasattr(each.untyped_storage(), "on_stand_in"):
                    raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
        return result


def test_points_may_be_on_a_gpu_without_double_precision():
    solution, x = solved("knots"), torch.tensor([-0.5, 0.25, 0.9])
    figures = (
        lambda x: solution(x, 0.5),
        lambda x: solution.integral(-1, x, 1),
        lambda x: solution.bound(x.abs()),
    )
    for figure in figures:
        with WithoutDoubles():
            found = figure(x.to(DEVICE))
            assert found.device == DEVICE
            found = found.cpu()
        assert torch.equal(found, figure(x))
