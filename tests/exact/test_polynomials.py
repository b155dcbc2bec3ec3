"""Root location and definiteness, on inputs whose answer is known by construction."""

import math

import flint
import numpy as np
import pytest

from control_radii.exact import hurwitz, matrices, real_roots

x = flint.fmpz_poly([0, 1])
q = flint.fmpq


@pytest.mark.parametrize("seed", range(10))
def test_isolation_finds_each_positive_root_across_many_decades(seed):
    rng = np.random.default_rng(seed)
    roots = {q(int(rng.integers(-9, 30))) * q(2) ** int(rng.integers(-300, 300)) for _ in range(9)}
    roots |= {q(1), q(1) + q(1, 2**80)}
    p = math.prod((x * r.q - r.p for r in roots), start=x**2 + 1)
    found, expected = list(real_roots.isolated_roots(p)), sorted(r for r in roots if r > 0)
    assert len(found) == len(expected)
    assert all(low < r < high for (low, high), r in zip(found, expected, strict=True))


def test_touching_zero_is_told_from_crossing_it():
    touching = (x**2 - 2) ** 2 * 10**60
    assert real_roots.is_nonnegative(touching)
    assert not real_roots.is_nonnegative(touching - 1)
    assert not real_roots.is_nonnegative(-touching)
    assert real_roots.is_nonnegative(touching - 1, [(q(0), q(1)), (q(2), None)])
    assert real_roots.has_positive_root(touching)
    assert not real_roots.has_positive_root(touching + 1)


def test_signs_at_irrational_roots():
    digits = math.isqrt(2 * 10**80)
    assert real_roots.is_nonnegative_at_roots(x * 10**40 - digits, x**2 - 2)
    assert not real_roots.is_nonnegative_at_roots(x * 10**40 - digits - 1, x**2 - 2)
    assert real_roots.is_nonnegative_at_roots(2 - x**2, (x**2 - 2) * (x - 1))


@pytest.mark.parametrize(
    ("p", "strictly", "weakly"),
    [
        (x**0, True, True),
        (-((x + 1) ** 40), True, True),
        (x * (x + 1), False, True),
        ((x**2 + 1) ** 2 * (3 * x + 1), False, True),
        ((x**2 - 1) * (x + 5) ** 9, False, False),
        (x**4 + 4, False, False),
        (x**4 + x**3 + 2 * x**2 + 2 * x + 3, False, False),  # a zero pivot in Routh's table
        (9 * x**4 + 3 * x**3 + 3 * x**2 + x + 3, False, False),  # and one that balls cannot hit
        ((10**200 * (x**2 + 1) + x) * (x + 1) ** 5, True, True),
        ((10**200 * (x**2 + 1) - x) * (x + 1) ** 5, False, False),
    ],
)
def test_half_plane(p, strictly, weakly):
    assert (hurwitz.is_hurwitz(p), hurwitz.has_no_unstable_root(p)) == (strictly, weakly)


@pytest.mark.parametrize("size", [3, 14])
def test_definiteness_is_decided_far_below_rounding(size):
    F = matrices.exact_matrix(np.random.default_rng(size).standard_normal((size, size - 1)))
    M, unit = F * F.transpose(), matrices.identity(size)
    assert matrices.is_semidefinite(M)
    assert not matrices.is_semidefinite(M, strict=True)
    for step in (q(1, 10), q(1, 10**40)):
        assert matrices.is_semidefinite(M + unit * step, strict=True)
        assert not matrices.is_semidefinite(M - unit * step)
