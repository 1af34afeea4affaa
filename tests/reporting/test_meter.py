import math

import pytest
import torch

from lsnn_lightning.mesh.blocks import nested, slabs
from lsnn_lightning.problem.problem import Problem
from lsnn_lightning.reference.choice import reference_for
from lsnn_lightning.reference.mesh import mesh_reference
from lsnn_lightning.reporting.grading import Member
from lsnn_lightning.reporting.meter import ErrorMeter, PooledMeter
from lsnn_lightning.training.record import BlockRecord

BURGERS = "u**2 / 2"
SHOCK = Problem(BURGERS, {"x": [-1, 2]}, 1, "where(x <= 0, 1, 0)", {"x": [1, 0]})


def measure(problem, field, cut=slabs, count=2, **options):
    """The errors of each block, and last those of the whole run."""
    meter, errors = ErrorMeter(problem, reference_for(problem), **options), []
    for i, block in enumerate(cut(problem.lower, problem.upper, problem.t_end, count)):
        shapes = ((30, 5),) * len(block.boxes)
        record = BlockRecord(i, (block.t_start, block.t_end), block.boxes, shapes, 0, (), 0, {}, 0, 0, 0, "")
        errors.append(meter.measure(record, lambda z: field(*z.unbind(-1)).double()))
    return [*errors, meter.whole_run()]


@pytest.mark.parametrize("shift", [0.002, 4e-6])
def test_a_misplaced_shock_has_the_errors_of_the_strip_it_misses(shift):
    given = Problem(
        BURGERS, {"x": [-1, 2]}, 1, "where(x <= 0, 1, 0)", {"x": [1, 0]}, exact="where(x < t/2, 1, 0)"
    )
    first, second, whole = measure(given, lambda x, t: x < t / 2 + shift)
    for errors, mean_mass in ((first, 1.125), (second, 1.375), (whole, 1.25)):
        assert errors.l1 == pytest.approx(shift / mean_mass, rel=0.03)
        assert errors.l2 == pytest.approx(math.sqrt(shift / mean_mass), rel=0.015)
    assert whole.mass == pytest.approx(shift / (1.5 + shift), rel=0.1)


def test_the_papers_measure_sees_only_centroids():
    # Of the centroids x = −0.95, −0.85, ... and t = 0.05, ..., 0.45, there are 56 behind the shock.
    def field(x, t):
        return (x < t / 2) + 0.5 * ((x - 1.05).abs() < 1e-9) + 100 * ((x - 1.5).abs() < 0.04)

    first, *_ = measure(SHOCK, field, centroids=True)
    assert first.l1 == pytest.approx(5 * 0.5 / 56)
    assert first.l2 == pytest.approx(math.sqrt(5 * 0.25 / 56))


@pytest.mark.parametrize(("level", "error"), [(0, 0.0), (0, 0.01), (300, 0.01)])
def test_constant_solutions_have_finite_errors(level, error):
    problem = Problem(BURGERS, {"x": [0, 5]}, 1, level, {"x": "periodic"})
    whole = measure(problem, lambda x, t: level + error * (level or 1) + 0 * x)[-1]
    assert (whole.l2, whole.l1) == pytest.approx((error, error))
    assert whole.mass == pytest.approx(error, rel=0.011)


def test_a_source_sets_the_scale_of_zero_data():
    problem = Problem("u", {"x": [0, 1]}, 1, 0, {"x": "periodic"}, source=1e-9, exact="1e-9*t")
    assert measure(problem, lambda x, t: 1.1e-9 * t)[-1].l1 == pytest.approx(0.1)


def test_a_wave_that_has_died_away_is_not_divided_by():
    problem = Problem("u", {"x": [0, 1]}, 1, 1, {"x": "periodic"}, source="-20*u", exact="exp(-20*t)")
    first, second, _ = measure(problem, lambda x, t: (-20 * t).exp() + 1e-5)
    assert first.l1 == pytest.approx(1e-5 / 0.1, rel=1e-3)
    assert second.l1 == pytest.approx(1e-5 / 0.001, rel=1e-3)


def test_a_mesh_reference_tells_its_own_error():
    meter = ErrorMeter(SHOCK, mesh_reference(SHOCK.law(scaled=True), math.inf, cells=200))
    record = BlockRecord(0, (0, 1), (((-1, 0), (2, 1)),), ((1, 1),), 0, (), 0, {}, 0, 0, 0, "")
    errors = meter.measure(record, lambda z: (z[:, 0] < z[:, 1] / 2).double())
    assert errors.resolution["l1"] == pytest.approx(errors.l1, rel=0.25)
    assert errors.resolution["l2"] == pytest.approx(errors.l2, rel=0.5)
    assert errors.below_resolution


def test_a_meter_with_no_reference_has_the_mass():
    meter = ErrorMeter(SHOCK, None)
    for start, end in ((0, 0.5), (0.5, 1)):
        record = BlockRecord(
            0, (start, end), (((-1, start), (2, end)),), ((1, 1),), 0, (), 0, {}, 0, 0, 0, ""
        )
        errors = meter.measure(record, lambda z: (z[:, 0] < z[:, 1] / 2 + 0.1).double())
        assert math.isnan(errors.l1)
    assert errors.mass == meter.whole_run().mass == pytest.approx(0.1 / 1.6, rel=1e-3)


@pytest.mark.parametrize(("graded", "error"), [((1, 3), 1 - (2 / 12) / (1 + 3)), ((1,), math.nan)])
def test_members_are_pooled_only_if_each_has_a_reference(hinge, graded, error):
    problems = {a: Problem("u", {"x": [-1, 1]}, 1, a, {"x": "periodic"}, exact=a) for a in (1, 3)}
    members = [Member({}, each, reference_for(each) if a in graded else None) for a, each in problems.items()]
    meter = PooledMeter(members, hinge(1))  # whose mean is 1/12
    record = BlockRecord(0, (0, 1), (((-1, 0), (1, 1)),), ((1, 1),), 0, (), 0, {}, 0, 0, 0, "")
    for errors in (meter.measure(record, None), meter.whole_run()):
        assert errors.l1 == pytest.approx(error, rel=1e-4, nan_ok=True)


FRONT = "where(x + 2*y < 0.8 + 1.5*t, 1, 0)"
EXACT = {
    "leaves past a given value": (
        Problem(
            BURGERS, {"x": [-1, 1]}, 3, "where(x <= 0, 1, 0)", {"x": [1, 0]}, exact="where(x < t/2, 1, 0)"
        ),
        1e-4,
    ),
    "source": (
        Problem(
            "u",
            {"x": [0, 2]},
            1,
            "where(x < 0.5, 1, 0)",
            {"x": ["exp(-t)", "outflow"]},
            "-u",
            "exp(-t)*where(x < 0.5 + t, 1, 0)",
        ),
        1e-4,
    ),
    "2D": (
        Problem(
            [BURGERS] * 2,
            {"x": [0, 1], "y": [0, 1]},
            0.5,
            "where(x + 2*y < 0.8, 1, 0)",
            {"x": [FRONT, "outflow"], "y": [FRONT, "outflow"]},
            exact=FRONT,
        ),
        2e-3,
    ),
}


@pytest.mark.parametrize("cut", [slabs, nested])
@pytest.mark.parametrize("name", EXACT)
def test_exact_solutions_balance_their_mass(name, cut):
    problem, limit = EXACT[name]
    for errors in measure(problem, lambda *z: problem.exact_values(torch.stack(z, -1)), cut, 3):
        assert errors.l2 == 0
        assert errors.mass < limit


def test_an_ignored_inflow_shows_in_the_mass():
    problem = Problem(BURGERS, {"x": [0, 1]}, 1, 0.5, {"x": [1, "outflow"]})
    assert measure(problem, lambda x, t: 0.5 + 0 * x)[-1].mass == pytest.approx((0.5 - 0.125) / 0.5)
