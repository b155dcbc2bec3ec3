"""The real system behind a complex perturbation, against python-control's evaluation."""

import control as ct
import numpy as np
import pytest
from multiprecision import relative_error, response

from control_radii.linalg.allpass import allpass, allpass_on
from control_radii.linalg.boundary import UNIT_CIRCLE, Boundary


def rank_one(rows, columns, seed):
    rng = np.random.default_rng(seed)
    u, v = (rng.normal(size=size) + 1j * rng.normal(size=size) for size in (rows, columns))
    return np.outer(u, v)


DELTAS = [
    *(rank_one(rows, columns, rows) for rows, columns in [(1, 1), (1, 4), (3, 1), (5, 6)]),
    *(np.array([[2 * np.exp(1j * phase)]]) for phase in (1e-10, -1e-6, np.pi - 1e-9, -2, 2)),
    np.outer([1, 1j], [1, -1j]),
    1j * np.outer([1, 2], [0, 3]),
]


@pytest.mark.parametrize("frequency, dt", [(2, 0), (-3, 0), (6e10, 0), (2, 0.1), (-31, 0.1)])
def test_it_takes_the_value_and_keeps_the_gain(frequency, dt):
    def value(sys, omega):
        return sys(np.exp(1j * omega * dt) if dt else 1j * omega, squeeze=False)

    for delta in DELTAS:
        matrices = allpass(delta, frequency, dt)
        sys, size = ct.ss(*matrices, dt), np.linalg.norm(delta, 2)
        assert all(np.isrealobj(matrix) for matrix in matrices) and sys.nstates <= 4
        assert np.all(abs(sys.poles()) < 1 - 1e-4 if dt else sys.poles().real < -1e-4)
        assert np.linalg.norm(value(sys, frequency) - delta, 2) < 1e-12 * size
        for omega in frequency * np.array([0, 0.01, 0.7, 3, 100]):
            assert np.linalg.norm(value(sys, omega), 2) == pytest.approx(size, rel=1e-11)


def test_a_real_matrix_is_static():
    A, _, _, D = allpass(np.eye(2) + 0j, np.inf, 0)
    assert A.shape == (0, 0) and np.array_equal(D, np.eye(2)) and np.isrealobj(D)


@pytest.mark.parametrize("frequency, dt", [(0, 0), (np.inf, 0), (0, 0.1), (np.pi / 0.3, 0.3)])
def test_no_real_system_is_complex_at_the_ends(frequency, dt):
    with pytest.raises(ValueError, match="no real system"):
        allpass(np.array([[1j]]), frequency, dt)


def test_a_higher_rank_is_refused():
    with pytest.raises(ValueError, match="rank one"):
        allpass(1j * np.eye(2), 1.0, 0)


@pytest.mark.parametrize("boundary", [UNIT_CIRCLE, Boundary(1.0, -2.0, 0.0, 1.0)])
def test_on_another_boundary(boundary):
    delta = 1e-30 * rank_one(2, 3, 0)
    system = allpass_on(delta, 0.7, boundary)
    assert system.is_real and (boundary.depth(system.spectrum.poles) > 0).all()
    assert relative_error(response(system, boundary.point(0.7)), delta) < 1e-13
