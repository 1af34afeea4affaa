"""The kinds of noise against dense algebra, and the errors that they give a linear model."""

from dataclasses import replace

import numpy as np
import pytest
from samples import cases
from scipy.signal import lfilter

from lsnn_lightning.calibration.noise import MarkovNoise, noise_of

TIMES = np.arange(1, 41) / 80
TOTALS = 4000 * np.maximum(TIMES - 0.25, 0)  # nothing arrives at first


def test_a_chain_agrees_with_its_dense_covariance():
    random = np.random.default_rng(0)
    order, memory, innovations = random.permutation(7), np.r_[0, random.random(6)], random.random(7)
    chain, (response, slopes) = MarkovNoise("any", order, memory, innovations), random.normal(size=(2, 2, 7))
    carry = np.linalg.inv(np.eye(7) - np.diag(memory[1:], -1))[np.argsort(order)]
    covariance = carry * innovations @ carry.T
    assert chain.effect(response) == pytest.approx(response @ covariance @ response.T)

    columns = np.linalg.qr(np.c_[slopes.T, random.normal(size=7)])[0]
    others, covariance = np.linalg.svd(slopes)[2][2:], covariance + 0.3 * np.eye(7)
    left, within = others @ columns[:, -1], others @ covariance @ others.T
    squares = left @ np.linalg.solve(within, left)
    likelihood = -(5 * np.log(squares) + np.linalg.slogdet(within)[1]) / 2
    assert chain.likelihood(0.3, columns) == pytest.approx((likelihood, squares))


NOISES = {
    "independent": ("passed", lambda random: random.normal(size=40)),
    "a meter's drift": ("passed", lambda random: random.normal(size=40).cumsum()),
    "counts": ("passed", lambda random: random.poisson(np.diff(TOTALS, prepend=0)).cumsum() - TOTALS),
    "a sensor's drift": ("u", lambda random: random.normal(size=40).cumsum()),
    "correlated": ("u", lambda random: lfilter([1], [1, -0.7], random.normal(size=80))[40:]),
    "in per cent": ("u", lambda random: random.normal(0, 0.02 * TOTALS)),
}


@pytest.mark.parametrize("name", cases(NOISES, slow=["a meter's drift", "a sensor's drift"]))
def test_two_standard_errors_hold_the_truth_85_to_99_times_in_100(study, name):
    measures, draw = NOISES[name]
    (data,) = study({"rows": (TIMES, TOTALS), "x": 0.5, "measures": measures}).data
    slopes, held = TOTALS[:, None], 0
    response = np.linalg.pinv(slopes)
    for seed in range(100):
        values = TOTALS + draw(np.random.default_rng(seed))
        model = slopes @ (factor := response @ values)
        residuals = values - model
        noise = noise_of(replace(data, values=values), model, residuals, slopes, residuals @ residuals / 39)
        held += abs(factor[0] - 1) <= 2 * noise.effect(response)[0, 0] ** 0.5
    assert 85 <= held <= 99
