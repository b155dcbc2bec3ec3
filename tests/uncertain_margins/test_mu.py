import numpy as np
import pytest
import slycot
import uncertain_cases as cases
from control.exception import ControlDimension

import control_radii as cr

mu = cr.numerics.mu


def checked(M, blocks, **options):
    lower, upper, delta = mu(M, blocks, **options)
    M, corner = np.atleast_2d(M), np.zeros(2, dtype=int)
    assert np.linalg.norm(delta, 2) == pytest.approx(1 / lower)
    assert np.abs(np.linalg.eigvals(delta @ M) - 1).min() < 1e-7
    rest = delta.copy()
    for kind, *sizes in blocks:
        shape = np.array(sizes[:2] * (3 - len(sizes[:2])))[:2] * [*sizes, 1, 1][2]
        place = tuple(map(slice, corner, corner + shape))
        if kind == "real":
            assert np.array_equal(delta[place], delta[place][0, 0].real * np.eye(sizes[0]))
        rest[place], corner = 0, corner + shape
    assert not rest.any()
    return lower, upper


def test_the_example_of_slicot():
    rows = [
        [-1 + 6j, 2 - 3j, 3 + 8j, 3 + 8j, -5 - 9j, -6 + 2j],
        [4 + 2j, -2 + 5j, -6 - 7j, -4 + 11j, 8 - 7j, 12 - 1j],
        [5 - 4j, -4 - 8j, 1 - 3j, -6 + 14j, 2 - 5j, 4 + 16j],
    ]
    blocks = [("real", 1), ("real", 1), ("complex", 2, 2), ("complex", 1, 1), ("complex", 1, 1)]
    assert checked(rows + rows, blocks) == pytest.approx((41.74753408,) * 2, rel=1.1e-6)


def test_four_scalars_leave_an_honest_gap():
    gamma, beta = 3 + 3**0.5, 3**0.5 - 1
    a, b, d = (2 / gamma) ** 0.5, gamma**-0.5, -((beta / gamma) ** 0.5)
    f = (1 + 1j) / (gamma * beta) ** 0.5
    U = np.array([[a, 0], [b, b], [b, 1j * b], [d, f]])
    V = np.array([[0, a], [b, -b], [b, -1j * b], [-1j * f, -d]])
    lower, upper = checked(U @ V.conj().T, [("complex", 1, 1)] * 4)
    assert lower == pytest.approx(0.872359, rel=1e-5) and 1 - 1e-9 <= upper < 1.00001


@pytest.mark.parametrize("seed", range(3))
def test_closed_forms(seed):
    rng = np.random.default_rng(seed)
    M = rng.normal(size=(4, 4, 2)) @ [1, 1j]
    poles = np.linalg.eigvals(M.real + 3 * np.diag([1, 0, 0, -1]))
    u, v = M[0], M[1] * [1e-6, 1, 1e6, 1]
    for matrix, blocks, value in [
        (M[:3], [("complex", 4, 3)], np.linalg.norm(M[:3], 2)),
        (M, [("complex", 1, 1, 4)], np.abs(np.linalg.eigvals(M)).max()),
        (M.real + 3 * np.diag([1, 0, 0, -1]), [("real", 4)], np.abs(poles[poles.imag == 0]).max()),
        (np.outer(u, v), [("complex", 1, 1)] * 4, np.abs(u * v).sum()),
        (np.outer(u.real, v.real), [("real", 1)] * 4, np.abs(u.real * v.real).sum()),
        (-2.5, [("real", 1)], 2.5),
    ]:
        assert checked(matrix, blocks) == pytest.approx((value, value), rel=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_two_real_parameters_against_a_quadratic(seed):
    """det(I − ΔM) = 0 is two real equations, whose elimination leaves a quadratic."""
    M = np.random.default_rng(seed).normal(size=(2, 2, 2)) @ [1, 1j]
    a, d, det = M[0, 0], M[1, 1], np.linalg.det(M)
    first = np.roots(np.polymul([-a, 1], np.conj([-det, d])).imag)
    first = first[first.imag == 0].real
    sizes = np.maximum(np.abs(first), np.abs((1 - a * first) / (d - det * first)))
    lower, upper, _ = mu(M, [("real", 1)] * 2, tol=1e-4)
    value = 1 / sizes.min() if sizes.size else 0.0
    assert lower == pytest.approx(value, rel=1e-6) and value <= upper <= value * 1.0002 + 1e-2 * (
        not value
    )


def test_no_real_number_meets_a_complex_one():
    lower, upper, delta = mu(1 + 1j, [("real", 1)])
    assert (lower, delta) == (0, None) and upper < 1e-5


def test_bad_blocks():
    with pytest.raises(ControlDimension, match=r"shape \(3, 2\)"):
        mu(np.eye(2), [("complex", 2, 3)])
    with pytest.raises(ValueError, match="a block is"):
        mu(np.eye(2), [("full", 2)])


def test_the_column_closes_at_every_frequency():
    blocks = [("complex", 1, 1), ("complex", 1, 1), ("complex", 2, 2)]
    assert checked(cases.column_loop(1.4635), blocks) == pytest.approx((5.7818,) * 2, rel=1e-5)
    for omega in np.logspace(-3, 2, 11):
        lower, upper = checked(cases.column_loop(omega), blocks, tol=1e-3)
        assert upper <= 1.001 * lower


@pytest.mark.parametrize("seed", range(12))
def test_three_complex_blocks_close_at_the_bound_of_slicot(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 4, 3)
    M = rng.normal(size=(sizes.sum(), sizes.sum(), 2)) @ [1, 1j * (seed % 3 > 0)]
    M = M * 10 ** rng.uniform(-2, 2, M.shape) if seed % 2 else M
    lower, upper = checked(M, [("complex", n, n) for n in sizes.tolist()])
    bound = slycot.ab13md(M + 0j, sizes, np.full(3, 2))[0]
    assert upper <= 1.001 * lower and lower <= bound * (1 + 1e-9) <= 1.01 * upper


def test_a_coupling_that_closes_no_loop_has_none():
    assert mu([[0, 1.64], [0, 0]], [("complex", 1, 1)] * 2) == (0, 0, None)
