"""A flux or a source that differs at one place alone is refused, and the usual jumps are not."""

import pytest

import lsnn_lightning as lsnn


def road(factor, source=None):
    return lsnn.Problem(f"({factor}) * u * (1 - u)", {"x": [0, 2000]}, 300, 0.2, source=source).law(True)


@pytest.mark.parametrize(
    ("factor", "place"),
    [
        ("1 - (x >= 2000 and t < 300)", 2000),
        ("where(x < 2000, 1, t % 60 < 30)", 2000),
        ("1 - (x <= 0)", 0),
        ("x != 733.3", 733.3),
        ("where(x == 500, 0, where(x < 500, 2, 1))", 500),
        ("1 - (x % 500 == 0)", 500),
    ],
)
def test_a_flux_that_differs_at_one_place_is_refused(factor, place):
    with pytest.raises(lsnn.InputError, match=f"problem.flux: it differs at x = {place} alone.* <= x <= "):
        road(factor)


def test_so_are_a_point_source_a_callable_and_a_line_in_two_dimensions():
    with pytest.raises(lsnn.InputError, match=r"problem\.source: it differs at x = 300 alone"):
        road(1, "0.1 * (x == 300)")
    with pytest.raises(lsnn.InputError, match="differs at x = 1 alone"):
        lsnn.Problem(lambda u, x: u * (x < 1), {"x": [0, 1]}, 1, 0.2).law(True)
    with pytest.raises(lsnn.InputError, match="differs at y = 1 alone"):
        lsnn.Problem(["u", "u * (y < 1)"], {"x": [0, 1], "y": [0, 1]}, 1, 0.2).law(True)


@pytest.mark.parametrize(
    "factor",
    [
        "where(0 < x < 500, 2, 1)",
        "where(1000 <= x < 2000, 2, 1)",
        "2*(x < 700) + (x > 700)",
        "1 + (x % 500 < 100)",
        "1 + heaviside(x - 900)",
        "where(x == 0, 1, sin(x/999)/(x/999))",
    ],
)
def test_jumps_and_filled_gaps_are_taken(factor):
    assert road(factor, "where(x < 2000, 1e-4, 0)").dim == 1
