import numpy as np
import oracles
import pytest
import scipy.optimize
from builders import normal
from pytest import approx

from control_radii import ConvergenceError
from control_radii.measures import real_mu
from control_radii.measures.offdiagonal import additive_singularity, multiplicative_singularity
from control_radii.measures.real_mu import mu_real


def bordered(delta):
    return np.block(
        [[np.zeros((len(delta),) * 2), delta], [delta.conj().T, np.zeros((delta.shape[1],) * 2)]]
    )


def least_singular_value(M):
    return np.linalg.svd(M, compute_uv=False)[-1]


def check_mu(M):
    mu, delta = mu_real(M)
    assert delta.dtype == float
    assert oracles.norm2(delta) * mu == approx(1)
    assert least_singular_value(np.eye(len(delta)) - delta @ M) < 1e-9
    assert mu == approx(oracles.real_mu(M[None])[0], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_mu_real(seed):
    rng = np.random.default_rng(seed)
    M = normal(rng, *rng.integers(2, 5, 2), is_complex=True)
    rank_one = M.real + 1j * np.outer(M.imag[:, 0], M.imag[0])
    diagonal = np.diag(np.diag(M))
    for matrix in (
        M,
        M.real + 0j,
        rank_one,
        M[:, :1],
        M[:1],
        diagonal,
        np.kron(np.eye(2), M),
        M.real + 1e-3j * M.imag,
    ):
        check_mu(matrix)


@pytest.mark.parametrize("gap", 10.0 ** -np.arange(3, 12))
def test_mu_real_where_singular_values_nearly_coincide(gap):
    check_mu(np.diag([np.exp(1.4j), (1 - gap) * np.exp(1.7j)]))
    check_mu(np.diag([-0.01 - 0.74j, -2.6 + 1j * gap]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100))
def test_mu_real_with_one_nearly_real_direction(seed):
    rng = np.random.default_rng(seed)
    left, right = np.linalg.qr(rng.normal(size=(2, 2, 2)))[0]
    check_mu(left @ np.diag([0.8 * np.exp(1j * rng.uniform(0, 6)), 1 + 1e-9j]) @ right)


@pytest.mark.parametrize("size", [1e-7, 1e-10, 1e-13])
@pytest.mark.parametrize("seed", range(3))
def test_mu_real_of_a_nearly_real_matrix(seed, size):
    """As Im M shrinks, μ settles at a limit that depends on its direction alone."""
    R, S = np.random.default_rng(seed).normal(size=(2, 3, 3))
    mu, delta = mu_real(R + 1j * size * S)
    assert least_singular_value(np.eye(3) - delta @ (R + 1j * size * S)) < 1e-9
    assert mu == approx(oracles.real_mu((R + 1e-4j * S)[None])[0], rel=1e-7)


def test_mu_real_is_never_understated(monkeypatch):
    monkeypatch.setattr(real_mu, "_candidates", lambda M, gamma: [None])
    with pytest.raises(ConvergenceError, match=r"between 0 and 1\.632993"):
        mu_real([[1 + 1j, 0], [0, 2j]])


def test_mu_real_of_a_complex_number_is_zero():
    assert mu_real(1 + 1j) == (0, None)
    assert mu_real(-2)[0] == 2


def best_rank_one(H, k, rng):
    """Direct maximization of |x*Ny| + √(x*Sx · y*Ry) where the root is real."""

    def loss(v):
        v = v[: len(H)] + 1j * v[len(H) :]
        x, y = v[:k] / np.linalg.norm(v[:k]), v[k:] / np.linalg.norm(v[k:])
        product = np.vdot(x, H[:k, :k] @ x).real * np.vdot(y, H[k:, k:] @ y).real
        return -product if product < 0 else -abs(np.vdot(x, H[:k, k:] @ y)) - product**0.5

    return max(-scipy.optimize.minimize(loss, rng.normal(size=2 * len(H))).fun for _ in range(8))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_indefinite_blocks(seed):
    rng = np.random.default_rng(seed)
    H, k = normal(rng, 5, 5, is_complex=bool(seed % 2)), 2
    H = H + H.conj().T
    norm, delta = multiplicative_singularity(H, k)
    assert oracles.norm2(delta) == approx(norm)
    assert least_singular_value(np.eye(5) - bordered(delta) @ H) < 1e-10
    assert 1 / norm == approx(best_rank_one(H, k, rng), rel=1e-6)
    norm, delta = additive_singularity(H, k)
    assert oracles.norm2(delta) == approx(norm)
    assert least_singular_value(H + bordered(delta)) < 1e-10
    # Theorem 7 of Overton and Van Dooren, on a grid of scalings.
    d = np.geomspace(1e-2, 1e2, 4001)[:, None] ** np.repeat([1, -1], [2, 3])
    values = np.linalg.eigvalsh(H * d[:, :, None] * d[:, None, :])
    bound = min(
        np.where(sign * values > 0, sign * values, np.inf).min(axis=1).max() for sign in (1, -1)
    )
    assert bound <= norm * (1 + 1e-9) <= bound * (1 + 1e-4)


@pytest.mark.parametrize(
    ("H", "additive", "multiplicative"),
    [
        ([[1, 5], [5, -1]], np.inf, np.inf),
        ([[0, 2], [2, 3]], 2, 0.5),
        ([[0, 2], [2, 0]], 2, 0.5),
        ([[1, 1], [1, 1]], 0, 0.5),
        (np.eye(4), 1, 1),
        (np.diag([1, 4, 9, 1]), 1, 1 / 6),
        ([[1, 0, 1], [0, 0, 2], [1, 2, -1]], 2, 0.5),
    ],
)
def test_degenerate_cases(H, additive, multiplicative):
    H, k = np.array(H, float), (len(H) + 1) // 2
    norm, delta = additive_singularity(H, k)
    assert norm == approx(additive)
    assert delta is None if np.isinf(norm) else least_singular_value(H + bordered(delta)) < 1e-9
    norm, delta = multiplicative_singularity(H, k)
    assert norm == approx(multiplicative)
    assert (
        delta is None
        if np.isinf(norm)
        else least_singular_value(np.eye(len(H)) - bordered(delta) @ H) < 1e-9
    )
