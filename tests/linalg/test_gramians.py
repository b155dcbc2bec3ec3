"""Gramians, against their closed form for a diagonal A and for an oscillator."""

import numpy as np
import pytest
from multiprecision import exact, mp, oscillator, random, relative_error, response
from pytest import approx

from control_radii.linalg import gramians
from control_radii.linalg.realization import Realization


@pytest.mark.parametrize(
    "poles, discrete",
    [
        ([-1e-6, -1, -1e6], False),
        ([-1e20, -2e20, -3e20], False),
        ([-1e-6 + 1j, -1e-6 - 2j, -1], False),
        ([0, -0.5, 1 - 2.0**-20], True),
        ([0.999j, 0.5, -0.1j], True),
    ],
)
@pytest.mark.parametrize("inputs, gain", [(1, 1e-60), (5, 1e60)])
def test_the_factor_for_a_diagonal_matrix(poles, discrete, inputs, gain):
    p, B = np.array(poles), gain * random((3, inputs))
    P = B @ B.T / (1 - np.outer(p, p.conj()) if discrete else -p[:, None] - p.conj())
    L = gramians.controllability_factor(np.diag(p), B, discrete=discrete)
    size = np.sqrt(np.diag(P).real)
    assert (abs(L @ L.conj().T - P) <= 1e-9 * np.outer(size, size)).all()
    assert not np.triu(L, 1).any()


def test_the_factor_for_light_damping():
    L = gramians.controllability_factor(oscillator(2, 1e-8), np.array([[0.0], [1]]), discrete=False)
    assert relative_error(L @ L.T, np.diag([1 / 4, 1]) / 8e-8) < 1e-7


def test_balancing_finds_hankel_values_over_many_decades():
    p, ones = -np.arange(1.0, 8), np.ones((7, 1))
    system = Realization(np.diag(p), ones, ones.T, np.zeros((1, 1)))
    # Both Gramians are this Cauchy matrix, so its eigenvalues are the Hankel values.
    cauchy = exact(-p[:, None] - p).apply(lambda x: 1 / x)
    hankel = np.array(list(mp.eigsy(cauchy, eigvals_only=True)), dtype=float)[::-1]
    left, right = gramians.balancing_projection(system, discrete=False)
    assert left @ right == approx(np.eye(7), abs=1e-12)
    L = left @ gramians.controllability_factor(system.A, system.B, discrete=False)
    assert (L**2).sum(axis=1) / hankel == approx(1, abs=1e-6)
    reduced = system.projected(*gramians.balancing_projection(system, discrete=False, cutoff=1e-4))
    assert reduced.n == (hankel > 1e-4 * hankel[0]).sum()
    error = abs(response(reduced, 0) - response(system, 0))
    assert error == approx(2 * hankel[reduced.n :].sum())  # a symmetric system attains the bound


def test_uncontrollable_states_are_left_out():
    A, B = np.diag([-1.0, -1, -2]), np.array([[1.0], [1], [1e-5]])
    W, is_complete = gramians.input_normal_states(Realization(A, B, B.T, np.eye(1)), discrete=False)
    P = B @ B.T / -np.add.outer(np.diag(A), np.diag(A))
    assert is_complete and approx(np.eye(2), abs=1e-12) == W @ P @ W.T
    basis = gramians.controllable_subspace(A, B, discrete=False)
    assert basis.shape == (3, 2) and [1, -1, 0] @ basis == approx(0, abs=1e-9)
    assert not gramians.controllable_subspace(A, 0 * B, discrete=False).size


@pytest.mark.parametrize("weak, is_complete", [(1e-10, False), (1e-14, True)])
def test_a_weak_direction_is_told_from_a_missing_one(weak, is_complete):
    W, found = gramians.dominant_directions(np.diag([2, weak]), 1e-8)
    assert abs(W) == approx(np.array([[0.5, 0]])) and found == is_complete
