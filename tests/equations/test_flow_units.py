"""The unit of u beside a flow side."""

from lsnn_lightning.problem.problem import Problem


def test_a_flow_that_is_the_flux_of_the_start_but_for_rounding_does_not_set_the_unit():
    road = Problem("u*(1 - u)", {"x": [0, 2]}, 4, 0.2, {"x": [{"flow": 0.16}, "outflow"]})
    assert 0.01 < road.law(scaled=True).scaling.amplitude < 10
