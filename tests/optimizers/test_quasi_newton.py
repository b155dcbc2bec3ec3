"""BFGS on known minima, and the L-BFGS direction against the full update."""

import numpy as np
import pytest
from multiprecision import random
from pytest import approx
from scipy.optimize import rosen, rosen_der

from control_radii.optimizers.quasi_newton import bfgs, lbfgs_direction


def rosenbrock(x):
    return rosen(x), rosen_der(x)


def test_a_curved_valley():
    value, x, is_converged = bfgs(rosenbrock, np.array([-1.2, 1]))
    assert is_converged and value < 1e-14 and x == approx(1)


def test_a_low_enough_value_ends_the_search():
    value, x, is_converged = bfgs(rosenbrock, np.array([-1.2, 1]), enough=1)
    assert is_converged and 0.1 < value == rosen(x) < 1


def test_a_kink_is_approached_and_reported():
    def function(x):
        return 1 + abs(x[0]) + (x[1] - 1) ** 2, np.array([np.copysign(1, x[0]), 2 * (x[1] - 1)])

    value, _, is_converged = bfgs(function, np.array([0.7, -2]))
    assert not is_converged and value == approx(1, abs=1e-9)


@pytest.mark.parametrize("rescales", [False, True])
@pytest.mark.parametrize("count", [0, 3])
def test_the_two_loop_recursion(rescales, count):
    gradient, first = random(4, 1), np.logspace(0, -2, 4)
    pairs = [(s, np.logspace(0, 4, 4) * s) for s in random((count, 4))]
    H = np.diag(first)
    if rescales and pairs:
        s, y = pairs[-1]
        H *= s @ y / (y @ H @ y)
    for s, y in pairs:
        V = np.eye(4) - np.outer(s, y) / (s @ y)
        H = V @ H @ V.T + np.outer(s, s) / (s @ y)
    direction = lbfgs_direction(gradient, pairs, lambda g: first * g, rescales=rescales)
    assert direction == approx(-H @ gradient, rel=1e-10)
    turned = [(1j * s, 1j * y) for s, y in pairs]
    assert lbfgs_direction(1j * gradient, turned) == approx(1j * lbfgs_direction(gradient, pairs))
