import numpy as np
import pytest
from slab_runs import SOD

from scripts.sweeps.random_laws import KnownLaw, known_law
from scripts.sweeps.trained_knots import TOLERANCE, judged, measured, overshoot, sampled


def test_the_judge_sees_a_shock_that_is_a_millionth_off():
    def step(place):
        return lambda x, t: 1.0 * (x < place)

    box = KnownLaw(SOD.section, step(0.5))
    assert measured(box, step(0.5 + 1e-6))[0] == pytest.approx(2e-6, rel=0.05)


def test_the_judge_sees_a_narrow_spike_at_a_shock():
    x, values = sampled(
        [lambda x, t: (x < 0.3) + 0.1 * (abs(x - 0.3 + 1e-6) < 1e-6), lambda x, t: x < 0.3], 0, 1, 0
    )
    assert overshoot(x, *values[..., 0]) == pytest.approx(0.1)


@pytest.mark.slow
def test_random_laws_meet_the_default_tolerance():
    runs = [judged(known_law(seed)) for seed in range(100)]
    errors, claimed = np.array([run.error for run in runs]), [run.exit == "0" for run in runs]
    assert (errors <= TOLERANCE).sum() >= 99
    assert errors[claimed].max() <= 3 * TOLERANCE
