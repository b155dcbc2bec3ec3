"""The brackets hold where rounding is a large part of the radius."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest
from builders import transformed

import control_radii as cr


def resonator(damping):
    return ct.ss([[0, 1], [-1, -damping]], [[0], [1]], [[0, 1]], 1)


@pytest.mark.parametrize("damping", [1e-10, 1e-12, 1e-13])
def test_the_error_of_a_pole_goes_into_the_bracket(damping):
    best = cr.max_passivity_radius(resonator(damping))
    # The radius is half the damping, less a share of damping/16.
    assert best.lower <= damping / 2 * (1 - damping) and damping / 2 <= best.upper
    assert best.upper - best.lower < 1e-13
    assert not best.exact


VARIANTS = {
    "as it is": lambda sys: sys,
    "other states": lambda sys: transformed(sys, np.random.default_rng(0)),
    "sampled": lambda sys: sys.sample(0.1, "bilinear"),
    "hidden state": lambda sys: sys + ct.ss(-3, 0, 1, 0),
    "second port": lambda sys: ct.append(sys, ct.ss(-3, 1, 1, 1)) + np.array([[0, 1], [0, 0]]),
    "phase error": lambda sys: ct.ss(sys.A, sys.B, [[1e-5, 1]], 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("damping", [1e-3, 1e-6, 1e-9, 1e-11])
def test_brackets_are_proven(damping, variant):
    best = cr.max_passivity_radius(VARIANTS[variant](resonator(damping)))
    assert cr.verify(best)
    assert best.exact or damping < 1e-3


@pytest.mark.parametrize("gap", [1e-4, 1e-10, 1e-13])
def test_a_storage_matrix_at_the_edge(gap):
    # W = [[2X, 1 − X], [1 − X, 2]] is singular at X = 3 ± √8.
    X = (3 + 8**0.5) * (1 - gap)
    radius = cr.storage_radius(ct.ss(-1, 1, 1, 1), X)

    def determinant(size):
        change = (radius.perturbation * size / radius.value).ravel()
        a, b, c, d = (Fraction(e) + entry for e, entry in zip(change, (-1, 1, 1, 1), strict=True))
        return -4 * Fraction(X) * a * d - (c - Fraction(X) * b) ** 2

    assert determinant(radius.lower) > 0 > determinant(radius.upper)
    assert radius.exact == (gap == 1e-4)


@pytest.mark.parametrize("damping", [0, 1e-17])
def test_a_pole_on_the_boundary_to_within_rounding(damping):
    best = cr.max_passivity_radius(resonator(damping))
    assert best.value == 0 and damping / 2 <= best.upper < 1e-13
    assert best.exact == (damping == 0)
    assert cr.verify(best)
