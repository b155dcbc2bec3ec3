"""The algebra of realizations, against the same algebra on their responses."""

import numpy as np
import pytest
import scipy.linalg
from multiprecision import oscillator, random, relative_error, response

from control_radii.linalg.realization import Realization, parallel, series

SYSTEM = Realization.from_block(random((5, 5), is_complex=True), 3)
OTHER = Realization.from_block(random((4, 4), 1), 2)
POINT = 0.3 + 2j


def test_operations():
    G, H, (L, R) = response(SYSTEM, POINT), response(OTHER, POINT), random((2, 2, 2), 2)
    T = random((3, 3), 3)
    for system, expected in [
        (series(SYSTEM, OTHER), G @ H),
        (series(Realization.static(L), SYSTEM), L @ G),
        (parallel([SYSTEM, OTHER]), G + H),
        (SYSTEM.transposed(), G.T),
        (SYSTEM.between(L, R).offset(L), L @ G @ R + L),
        (SYSTEM.select(np.array([1]), slice(1)), G[1:, :1]),
        (SYSTEM.projected(np.linalg.inv(T), T), G),
        (SYSTEM.plus(scipy.linalg.block_diag(np.zeros((3, 3)), L)), G + L),
    ]:
        assert relative_error(system.at(POINT), expected) < 1e-13
    assert SYSTEM.at(np.inf) is SYSTEM.D and OTHER.is_real and not SYSTEM.is_real


@pytest.mark.parametrize("a, b, c, d", [(2, 3, 0, 5), (1, 1, -1, 1), (0, 1, 1, 0), (1j, 2, 3, 4)])
def test_substitution(a, b, c, d):
    expected = response(SYSTEM, (a * POINT + b) / (c * POINT + d))
    assert relative_error(SYSTEM.substituted(a, b, c, d).at(POINT), expected) < 1e-13


def test_balancing_undoes_bad_units_exactly():
    bad = SYSTEM.rescaled(2.0 ** np.array([-70, 10, 90]))
    good = bad.rescaled(bad.balancing())
    assert abs(good.block()).max() < 10
    assert np.array_equal(response(good, POINT), response(SYSTEM, POINT))


def test_many_lightly_damped_modes():
    omega = np.logspace(0, 4, 50)
    A = scipy.linalg.block_diag(*(oscillator(w, 1e-6) for w in omega))
    B, C = np.tile([0, 1e-9], 50)[:, None], np.tile([1e9, 0], 50)[None]
    system = Realization(A, B, C, np.zeros((1, 1)))
    system = system.rescaled(system.balancing())
    assert system.spectrum.is_block_diagonal and system.spectrum.condition.max() < 2
    for s, tol in [(0, 1e-14), (7j, 1e-13), (1j, 2e-10)]:  # eps/ζ at a resonance
        expected = (1 / (s**2 + 2e-6 * omega * s + omega**2)).sum()
        assert relative_error(system.at(s), expected) < tol
