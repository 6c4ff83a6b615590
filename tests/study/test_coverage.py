"""How often each interval covers the truth. `pytest -n0 -s` on this file prints the rates."""

import numpy as np
import pytest

from shufflevr.study.statistics import cost_interval, fitted_slope, geometric_interval, interval

TRIALS, SEEDS = 4000, (2, 3, 5, 10)
XS = np.array([4.0, 16.0, 64.0])
# Each has a mean of 1, and comes with the mean of its logarithm.
NOISES = {
    "lognormal": (lambda rng, size: np.exp(0.5 * rng.normal(size=size) - 0.125), -0.125),
    "squared error in 5 dimensions": (lambda rng, size: rng.chisquare(5, size) / 5, -0.2131),
    "squared error in 1 dimension": (lambda rng, size: rng.chisquare(1, size), -1.2704),
}


def coverage(name, intervals, truth):
    low, high = np.transpose(intervals)[1:]
    rate = np.mean((low <= truth) & (truth <= high))
    print(f"{name}: {rate:.1%}")
    return rate


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("geometric", [False, True])
def test_a_slopes_interval_covers_the_true_slope(seeds, noise, geometric):
    values = NOISES[noise][0](np.random.default_rng(0), (TRIALS // 4, 3, seeds)) / XS[:, None]
    points = ({x: dict(enumerate(v)) for x, v in zip(XS, each, strict=True)} for each in values)
    found = [fitted_slope(each, geometric=geometric) for each in points]
    assert coverage(f"slope, {geometric=}, {noise}, {seeds}", found, -1.0) >= 0.93


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("noise", NOISES)
def test_a_final_values_interval_covers_the_true_mean(seeds, noise):
    draw, mean_log = NOISES[noise]
    values = draw(np.random.default_rng(0), (seeds, TRIALS))
    found = np.transpose(geometric_interval(values))
    assert coverage(f"geometric, {noise}, {seeds}", found, np.exp(mean_log)) >= 0.91
    # Student's t is known to fall short on skewed values, which the manual says.
    least = 0.80 if "1 dimension" in noise else 0.91
    assert coverage(f"arithmetic, {noise}, {seeds}", np.transpose(interval(values)), 1.0) >= least


@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("spread", [0.1, 0.5, 3.0])
def test_a_costs_interval_covers_the_true_mean_although_costs_come_in_whole_epochs(seeds, spread):
    rng = np.random.default_rng(0)
    for centre in (20.0, 20.1, 20.5):
        costs = 3 * np.ceil(rng.normal(centre, spread, (TRIALS, seeds)))
        found = [cost_interval(each, 3.0) for each in costs[: TRIALS // 4]]
        assert coverage(f"cost, {centre}, {spread}, {seeds}", found, costs.mean()) >= 0.93


def test_the_geometric_slopes_interval_is_students_t_on_each_seeds_slope():
    values = np.random.default_rng(0).lognormal(size=(3, 4))
    points = {x: dict(enumerate(v)) for x, v in zip(XS, values, strict=True)}
    own = np.polyfit(np.log(XS), np.log(values), 1)[0]
    assert fitted_slope(points, geometric=True) == pytest.approx(interval(own))
