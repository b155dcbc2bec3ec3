"""Minimizers of one variable, on functions with a known minimum."""

import math

import numpy as np
import pytest
from pytest import approx

from control_radii.optimizers.univariate import golden_section, minimize_unimodal


def smooth(x):
    return math.cosh(x - 0.3), math.sinh(x - 0.3)


def kink(x):
    rising, falling = math.exp(x - 0.3), math.exp(5 * (0.3 - x))
    return max((rising, rising), (falling, -5 * falling))


@pytest.mark.parametrize("function", [smooth, kink])
@pytest.mark.parametrize("start", [-50, 0.29, 7])
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_minimum_is_found_in_few_steps(function, start, scale):
    calls = []

    def scaled(x):
        calls.append(x)
        return tuple(scale * part for part in function(x))

    value, x = minimize_unimodal(scaled, start, (-10, 10))
    assert value / scale == approx(1, abs=1e-12) and x == approx(0.3, abs=1e-12)
    assert len(calls) < 50 and max(map(abs, calls)) <= 10


def test_limits_and_floor():
    assert minimize_unimodal(smooth, 4, (1, 5)) == (smooth(1)[0], 1)
    assert 1.1 < minimize_unimodal(smooth, 4, (-5, 5), floor=10)[0] < 10


def test_golden_section_of_many_functions():
    low, high, minima = np.zeros(4), np.ones(4), np.array([0, 1e-3, 0.7, 1])
    values, x = golden_section(lambda x: abs(x - minima), low, high, 1e-10)
    assert x == approx(minima, abs=1e-10) and np.array_equal(values, abs(x - minima))
    _, x = golden_section(lambda x: np.minimum(abs(x - 0.01), 0.02), low, high, 1e-10)
    assert x == approx(0.01, abs=1e-10)
