"""The shortcuts for large matrices give what the dense formulas give."""

import control as ct
import numpy as np
import pytest
from scipy.linalg import block_diag

import control_radii as cr
from control_radii.measures.loop import ComplexLoop, RealLoop
from control_radii.measures.real_gain import RealGain
from control_radii.measures.real_mu import mu_by_values
from control_radii.optimizers.univariate import minimize_unimodal


def test_minimum_at_a_kink_between_concave_branches():
    """Tangents to concave branches overshoot, and must not stall the bracket at one end."""

    def function(x):
        slope = -5 if x < 0.3 else 1
        return np.log(2 + slope * (x - 0.3)), slope / (2 + slope * (x - 0.3))

    for start in np.linspace(-2, 2, 41):
        value, x = minimize_unimodal(function, start, (-5.0, 5.0))
        assert x == pytest.approx(0.3, abs=1e-12)
        assert value == pytest.approx(np.log(2), abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("decay", [0.5, 0.99])
@pytest.mark.parametrize("imaginary", [0.02, 1.0])
def test_compressed_real_mu_against_golden_section(decay, imaginary):
    rng, n = np.random.default_rng(0), 72
    real, other = rng.standard_normal((2, n, n)) * decay ** np.arange(n)
    G = (real + 1j * imaginary * other @ np.linalg.qr(rng.standard_normal((n, n)))[0])[None]
    expected = mu_by_values(G, -8.0, 1e-10)[0]
    assert RealGain(n, n).values(G) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("family", ["symmetric", "normal", "graded"])
def test_real_radius_of_a_large_matrix_against_a_sweep(family):
    """The complex search settles the first two; the last has many rival peaks."""
    rng, n = np.random.default_rng(1), 20
    M = rng.standard_normal((n, n))
    scales = 2.0 ** rng.uniform(-2, 2, n)
    A = {
        "symmetric": -M @ M.T - 0.1 * np.eye(n),
        "normal": M - M.T - 0.1 * np.eye(n),
        "graded": (M - M.T - 0.1 * np.eye(n)) * scales / scales[:, None],
    }[family]
    radius = cr.stability_radius(A, field="real")
    assert radius.exact and np.isrealobj(radius.perturbation)
    assert np.linalg.norm(radius.perturbation, 2) == pytest.approx(radius.value)
    assert np.linalg.eigvals(A + radius.perturbation).real.max() == pytest.approx(0, abs=1e-8)
    omega = np.abs(np.linalg.eigvals(A).imag)
    G = np.linalg.inv(1j * np.unique(omega)[:, None, None] * np.eye(n) - A)
    assert mu_by_values(G, -8.0, 1e-9)[0].max() <= (1 + 1e-8) / radius.lower


@pytest.mark.parametrize("measure", [ComplexLoop, RealLoop])
def test_compressed_loop_value_where_the_spectrum_is_clustered(measure):
    """Images alone converge too slowly here, so the Lanczos method takes over."""
    rng, n = np.random.default_rng(2), 60
    Q = np.linalg.qr(rng.standard_normal((n, n)) + 1j * rng.standard_normal((n, n)))[0]
    G = 0.01 * (rng.standard_normal((n + 1, n + 1)) + 1j * rng.standard_normal((n + 1, n + 1)))
    G[1:, 1:] = Q * np.linspace(1, 0.5, n)
    loop = measure("bounded_real", G.shape, n, n)
    value, scalings = loop.minimize(loop.blocks(G), -np.inf)
    assert loop.bounds(G[None], scalings[None])[0] == pytest.approx(value, rel=1e-9)
    delta = loop.perturbation(loop.blocks(G))
    closed = G[:1, :1] + G[:1, 1:] @ np.linalg.solve(
        np.eye(n) - delta @ G[1:, 1:], delta @ G[1:, :1]
    )
    assert abs(closed.item()) == pytest.approx(1, rel=1e-6)
    assert np.linalg.norm(delta, 2) * value == pytest.approx(1, rel=1e-6)


def assert_same_side(measure, G, scalings):
    exact = measure.bounds(G, scalings)
    for level in np.outer(exact, 1 + np.outer([-1, 1], [0.5, 1e-2, 1e-5, 1e-9])).ravel():
        assert ((measure.bounds_versus(G, scalings, level) <= level) == (exact <= level)).all()


@pytest.mark.parametrize("kind", ["bounded_real", "positive_real"])
@pytest.mark.parametrize("inner", [1e-7, 0.1])
@pytest.mark.parametrize(
    ("measure", "scalings"), [(ComplexLoop, [[0.3], [4.0]]), (RealLoop, [[0.5, 2], [0.01, 30]])]
)
def test_rough_loop_bounds_stay_on_their_side(measure, scalings, inner, kind):
    real, imaginary = np.random.default_rng(3).standard_normal((2, 2, 24, 26))
    G = 0.1 * (real + 1j * imaginary)
    G[:, :2, :2] += 0.4 * np.eye(2)
    G[:, 2:, 2:] *= inner
    assert_same_side(measure(kind, G.shape[1:], 24, 22), G, np.array(scalings))


@pytest.mark.parametrize("decay", [0.5, 1.0])
def test_rough_real_bounds_stay_on_their_side(decay):
    real, imaginary = np.random.default_rng(4).standard_normal((2, 2, 74, 72))
    G = (real + 1j * imaginary) * decay ** np.arange(72)
    assert_same_side(RealGain(74, 72), G, np.array([[0.8], [1e-4]]))


def test_a_costly_real_proof_gives_way_to_the_complex_bound(monkeypatch):
    model = nearly_lossless_ports(2)
    mixing = np.random.default_rng(6).standard_normal(model.B.shape)
    model = ct.ss(model.A, 0.3 * model.B + 0.02 * mixing, model.C, 0)
    proven = cr.passivity_radius(model, kind="bounded_real", field="real", tol=1e-6)
    monkeypatch.setattr("control_radii.radii.loop._COSTLY_PROOF", 0)
    monkeypatch.setattr("control_radii.radii.loop._NARROW", 0.5)
    radius = cr.passivity_radius(model, kind="bounded_real", field="real", tol=1e-6)
    assert not radius.exact and radius.lower <= proven.lower <= radius.value
    assert radius.lower == pytest.approx(cr.passivity_radius(model, kind="bounded_real").lower)
    change = np.split(radius.perturbation * (1 + 1e-3), [model.nstates])
    (A, B), (C, D) = (np.split(rows, [model.nstates], axis=1) for rows in change)
    changed = ct.ss(model.A + A, model.B + B, model.C + C, model.D + D)
    assert not cr.check_passivity(changed, kind="bounded_real").passive


def test_trial_gaps_among_nearly_equal_peaks_change_no_result(monkeypatch):
    model = nearly_lossless_ports(14)
    monkeypatch.setattr("control_radii.engine.certificates.levelset._TRIAL_GAPS", 10**6)
    plain = cr.passivity_radius(model, kind="bounded_real")
    monkeypatch.setattr("control_radii.engine.certificates.levelset._TRIAL_GAPS", 2)
    scouted = cr.passivity_radius(model, kind="bounded_real")
    assert scouted.exact and scouted.value == pytest.approx(plain.value, rel=1e-8)


def nearly_lossless_ports(ports, modes=14):
    """Sharp resonances of nearly equal height, spread over the ports."""
    rng = np.random.default_rng(5)
    A = block_diag(*([[-0.01, w], [-w, -0.01]] for w in range(1, modes + 1)))
    B = np.zeros((2 * modes, ports))
    B[2 * np.arange(modes), np.arange(modes) % ports] = 0.13 + 1e-3 * rng.random(modes)
    return ct.ss(A, B, B.T + 1e-3 * rng.standard_normal(B.T.shape), 0)
