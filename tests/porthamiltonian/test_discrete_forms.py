import pickle

import control as ct
import numpy as np
import oracles
import pytest
from builders import changed, stable, transformed, with_margin
from built import chain
from pytest import approx

import control_radii as cr

CASE = ct.ss([[0.5, 0.3], [-0.2, 0.4]], [[1], [0.5]], [[0.4, 0.2]], 1, 0.1)
CIRCLE = np.exp(1j * np.linspace(0.01, 2 * np.pi - 0.01, 200))


def least_eigenvalue(sys, X):
    A, B, C, D = oracles.matrices(sys)
    W = np.block([[X / 2, X @ A, X @ B], [0 * X, X / 2, 0 * B], [0 * C, C, D]])
    return np.linalg.eigvalsh(W + W.conj().T)[0]


def checked_form(sys, **options):
    form = cr.to_ph(sys, **options)
    before, after = (oracles.at_points(model, CIRCLE) for model in (sys, form))
    assert np.abs(after - before).max() <= 1e-8 * np.abs(before).max()
    assert (form.dt, form.J) == (sys.dt, None)
    assert least_eigenvalue(form, form.Q) >= -1e-14
    assert cr.verify(form)
    return form


def test_known_values():
    best, form = cr.max_passivity_radius(CASE), checked_form(CASE)
    assert (best.value, best.exact) == (approx(0.4089602, abs=1e-7), True)
    assert cr.passivity_radius(CASE).value == approx(0.3874057, abs=1e-7)
    assert cr.passivity_radius(form).value == approx(0.4089602, abs=1e-6)


def test_a_delay_has_a_closed_form():
    # 1 + 0.5/z: the margin 1 − ξ − 0.5/(1 − ξ) vanishes at z = −1.
    best = cr.max_passivity_radius(ct.ss(0, 1, 0.5, 1, 0.5))
    assert best.lower <= 1 - 0.5**0.5 <= best.upper
    assert (best.exact, best.frequency) == (True, approx(2 * np.pi))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_no_realization_beats_the_normalized_one(seed):
    rng = np.random.default_rng(seed)
    sys = stable(rng, 3, 1 + seed % 2, 1 + seed % 2, dt=True, is_complex=seed % 3 == 0)
    sys = with_margin(sys, "positive_real", 0.1)
    best, form = cr.max_passivity_radius(sys), checked_form(sys)
    assert best.exact and cr.verify(best)
    assert oracles.norm2(best.perturbation) == approx(best.value)
    stored = cr.storage_radius(form, form.Q)
    assert stored.value == approx(best.value, rel=1e-6)
    assert not cr.verify(stored).refuted
    assert least_eigenvalue(changed(form, stored.perturbation), form.Q) == approx(0, abs=1e-12)
    for other in (sys, transformed(form, rng, 0.1)):
        G = oracles.at_points(changed(other, best.perturbation), np.array([best.point]))[0]
        assert np.linalg.eigvalsh(G + G.conj().T)[0] == approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*states were dropped")
@pytest.mark.parametrize("method", ["optimal", "min", "max"])
@pytest.mark.parametrize(
    "sys",
    [
        chain(2, 0.1, (0, 1)).sample(0.1, "bilinear"),
        chain(2, 0, free=True).sample(0.1, "bilinear"),
        ct.ss(ct.tf([1, -1], [1, 1], 1)),
        ct.ss(ct.tf([1, 1], [1, 0], 1)),
    ],
    ids=["collocated", "lossless", "pole at -1", "zero at -1"],
)
def test_without_a_margin(sys, method):
    checked_form(sys, method=method)
    assert cr.max_passivity_radius(sys).value == 0


def test_the_energy_grows_by_no_more_than_the_supply():
    form = cr.to_ph(CASE)
    u = np.random.default_rng(0).normal(size=100)
    run = ct.forced_response(form, U=u, X0=[3, -1])
    assert (np.diff(form.energy(run.states)) <= (u * run.outputs)[:-1]).all()


def test_a_given_storage_matrix():
    T = cr.to_ph(CASE).transform
    form = checked_form(CASE, X=T.T @ T)
    assert form.energy(form.transform @ [1, 2]) == approx(np.sum((T @ [1, 2]) ** 2) / 2)
    with pytest.raises(ValueError, match="not a storage matrix"):
        cr.to_ph(CASE, X=100 * np.eye(2))


def test_verify_refutes_a_form_that_stores_too_much():
    form = pickle.loads(pickle.dumps(cr.to_ph(CASE)))
    assert (form.dt, bool(cr.verify(form))) == (0.1, True)
    vars(form)["Q"] = 100 * form.Q
    assert cr.verify(form).refuted
