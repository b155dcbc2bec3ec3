import control as ct
import numpy as np
import pytest
from builders import normal
from pytest import approx

import control_radii as cr


def check(A, repair, dt=None, margin=0.0):
    """The Schur factors reproduce the result, and show stable eigenvalues."""
    Q, T = repair.schur
    new = getattr(repair.system, "A", repair.system)
    assert approx(np.eye(len(A)), abs=1e-12) == Q.conj().T @ Q
    assert approx(new, abs=1e-12 * np.linalg.norm(A)) == Q @ T @ Q.conj().T
    assert repair.lower <= np.linalg.norm(new - A) * (1 + 1e-12)
    assert np.linalg.norm(new - A) == approx(repair.distance)
    below = np.diag(T, -1)
    assert not np.tril(T, -2).any()
    assert not (below[1:] * below[:-1]).any()
    poles = np.diag(T).astype(complex)
    for k in np.flatnonzero(below):
        assert T[k, k] == T[k + 1, k + 1]
        poles[k] += np.sqrt(complex(T[k, k + 1] * below[k]))
    assert (np.abs(poles) - 1 if dt else poles.real).max() <= -margin + 1e-15


@pytest.mark.slow
@pytest.mark.parametrize(("n", "best"), [(5, 2.30963), (10, 3.28344), (20, 4.62162)])
def test_grcar(n, best):
    A = cr.examples.grcar(n)
    repair = cr.nearest_stable(A)
    check(A, repair)
    assert repair.distance <= best + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 10, 15])
def test_corner_matrix(n):
    A = np.eye(n, k=-1)
    A[0, -1] = -0.1
    repair = cr.nearest_stable(A)
    check(A, repair)
    assert repair.distance <= 0.1 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, True])
@pytest.mark.parametrize("margin", [0.0, 0.2])
@pytest.mark.parametrize("is_complex", [False, True])
def test_methods_are_ordered(dt, margin, is_complex):
    A = normal(np.random.default_rng(0), 5, 5, is_complex=is_complex)
    options = [{}, {"method": "shift"}, {"method": "shift", "refine": False}]
    repairs = [cr.nearest_stable(A, dt=dt, margin=margin, **option) for option in options]
    for repair in repairs:
        check(A, repair, dt, margin)
    assert repairs[0].distance < repairs[1].distance <= repairs[2].distance
    if not dt:
        shift = np.linalg.eigvals(A).real.max() + margin
        assert repairs[2].perturbation == approx(-shift * np.eye(5), abs=1e-12)
        assert repairs[1].distance < repairs[2].distance


def test_system_keeps_everything_but_a():
    sys = ct.ss([[1.2, 1], [0, 0.5]], [[1], [2]], [[3, 4]], 5, 0.1, inputs="force", name="plant")
    repair = cr.nearest_stable(sys)
    check(sys.A, repair, dt=0.1)
    assert (repair.system.name, repair.system.input_labels, repair.system.dt) == (
        "plant$stable",
        ["force"],
        0.1,
    )
    assert np.array_equal(repair.system.C, sys.C)
    assert repair.perturbation.shape == (3, 3)


@pytest.mark.slow
def test_stable_matrix_is_unchanged_and_results_repeat():
    A = -cr.examples.grcar(6)
    assert np.array_equal(cr.nearest_stable(A).system, A)
    assert np.array_equal(cr.nearest_stable(-A).system, cr.nearest_stable(-A).system)
