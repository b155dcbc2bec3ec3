import copy
import pickle

import control as ct
import numpy as np
import oracles
import pytest
from builders import (
    REFERENCE,
    build,
    changed,
    needs_models,
    port_hamiltonian,
    real_model,
    s,
    transformed,
    with_mass,
)
from control.exception import ControlNotImplemented
from pytest import approx

import control_radii as cr

pytestmark = pytest.mark.filterwarnings("ignore:.*states were dropped")
CASE = ct.ss([[-1, 2], [-3, -0.5]], [[1], [0.5]], [[1, 1]], 0.6)


def check(sys, form, omega=None):
    for skew in (form.J, form.N):
        assert np.array_equal(skew, -skew.conj().T)
    for symmetric in (form.R, form.S):
        assert np.array_equal(symmetric, symmetric.conj().T)
    W = np.block([[form.R, form.K], [form.K.conj().T, form.S]])
    assert np.linalg.eigvalsh(W)[0] >= -1e-13 * oracles.norm2(W)
    assert np.array_equal(form.A, (form.J - form.R) @ form.Q)
    omega = np.geomspace(0.0113, 97, 40) if omega is None else omega
    before, after = (oracles.at_points(sys, 1j * omega), oracles.response(form, omega))
    assert np.abs(after - before).max() <= 1e-8 * np.abs(before).max()


@pytest.mark.parametrize(
    ("sys", "best"), [(ct.ss(-1, 1, 1, 1), 1), (ct.ss(-1, 4, 0.25, 1), 1), (CASE, 0.34931092)]
)
def test_known_optima(sys, best):
    radius = cr.max_passivity_radius(sys)
    assert (radius.value, radius.exact) == (approx(best, abs=1e-8), True)
    assert cr.passivity_radius(cr.to_ph(sys)).value == approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("sys", "best", "words"),
    [(ct.ss(-0.1, 1, 1, 5), 0.1, "pole"), (ct.ss(-5, 1, 1, 0.1), 0.1, "D + D*")],
)
def test_optimum_at_the_upper_limit(sys, best, words):
    radius = cr.max_passivity_radius(sys)
    assert (radius.value, radius.exact) == (approx(best), True)
    assert words in radius.reason
    assert cr.passivity_radius(cr.to_ph(sys)).value == approx(best, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_optimal_form_has_the_best_radius(seed):
    rng = np.random.default_rng(seed)
    sys = port_hamiltonian(rng, rng.integers(2, 9), rng.integers(1, 4), is_complex=seed % 4 == 0)
    best, form = (
        cr.max_passivity_radius(sys),
        cr.to_ph(with_mass(sys, rng) if seed % 3 == 0 else sys),
    )
    check(sys, form)
    assert best.exact
    assert oracles.norm2(best.perturbation) == approx(best.value)
    edge = changed(sys, best.perturbation * (1 - 1e-9))
    assert min(oracles.depth(edge), abs(oracles.least_margin(edge))) < 1e-7
    assert cr.passivity_radius(form).value == approx(best.value, rel=1e-6)
    assert cr.storage_radius(form, form.Q).value == approx(best.value, rel=1e-6)
    for spread in (0.01, 0.1, 1):
        assert cr.passivity_radius(transformed(form, rng, spread)).value <= best.value * (1 + 1e-8)
    T = form.transform
    assert approx(form.A @ T, abs=1e-7) == T @ sys.A


def test_extremal_and_given_storage():
    forms = {method: cr.to_ph(CASE, method=method) for method in ("min", "optimal", "max")}
    least, middle, greatest = (form.transform.T @ form.transform for form in forms.values())
    assert np.linalg.eigvalsh(middle - least)[0] > 0 < np.linalg.eigvalsh(greatest - middle)[0]
    for X in (least, greatest):
        gain = CASE.C.T - X @ CASE.B
        assert CASE.A.T @ X + X @ CASE.A + gain @ gain.T / 1.2 == approx(0, abs=1e-9)
    form = cr.to_ph(CASE, X=(least + greatest) / 2)
    check(CASE, form)
    x = np.array([1.0, -2.0])
    assert form.energy(form.transform @ x) == approx(x @ (least + greatest) @ x / 4)
    with pytest.raises(ValueError, match="not a storage matrix"):
        cr.to_ph(CASE, X=2 * greatest)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["optimal", "min", "max"])
@pytest.mark.parametrize("seed", range(16))
def test_models_that_are_not_strictly_passive(seed, method):
    rng = np.random.default_rng(seed)
    sys = port_hamiltonian(
        rng, rng.integers(1, 11), 3, [0, 1, 2, None][seed % 4], seed % 3 + 1, seed % 5 == 0
    )
    check(sys, cr.to_ph(sys, method=method))
    assert cr.max_passivity_radius(sys).value == 0


@pytest.mark.parametrize(
    "sys",
    [
        s / (s + 1),
        s / (s * s + s + 1),
        (s * s + 1) / (s * s + s + 1),
        (s * s + s + 1) / (s * s + s + 4),
        1 + 1 / s,
        1 / s + 1 / (s + 2) + s / (s * s + 0.01 * s + 1),
        s / (s * s + 1935.25**2) + 0.1 * s / (s + 1800),
    ],
)
def test_margins_that_touch_zero(sys):
    check(ct.ss(sys), cr.to_ph(sys))


def test_hidden_states_are_dropped_with_a_warning():
    sys = transformed(
        build(np.diag([-1, -2, -0.01]), [1, 0, 1], [1, 1, 0], 1), np.random.default_rng(0)
    )
    with pytest.warns(UserWarning, match="2 of 3 states were dropped"):
        form = cr.to_ph(sys)
    check(sys, form)
    assert (form.nstates, form.dropped_states, form.transform.shape) == (1, 2, (1, 3))
    assert cr.max_passivity_radius(sys).value == approx(1)


def test_refusals():
    with pytest.raises(ValueError, match=r"1 to inf rad/s.*passivate"):
        cr.to_ph(1 / (s + 1) ** 2)
    with pytest.raises(ControlNotImplemented, match="proper"):
        cr.to_ph(s + 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_storage_radius(seed):
    rng = np.random.default_rng(seed)
    sys = port_hamiltonian(rng, is_complex=bool(seed % 2))
    X = (
        sum(T.conj().T @ T for T in (cr.to_ph(sys, method=m).transform for m in ("optimal", "min")))
        / 2
    )
    radius = cr.storage_radius(sys, X)

    def least_eigenvalue(change):
        A, B, C, D = oracles.matrices(changed(sys, change))
        W = np.block([[-X @ A, -X @ B], [C, D]])
        return np.linalg.eigvalsh(W + W.conj().T)[0]

    assert radius.exact
    assert (
        np.linalg.norm(radius.perturbation)
        == approx(radius.value)
        == oracles.norm2(radius.perturbation)
    )
    assert least_eigenvalue(radius.perturbation) == approx(0, abs=1e-10)
    for _ in range(30):
        trial = radius.perturbation + 0.03 * radius.value * rng.normal(size=(6, 6))
        assert least_eigenvalue(trial * radius.lower / oracles.norm2(trial)) > 0
    assert radius.estimates[0] <= radius.value <= radius.estimates[1]
    assert radius.value <= cr.passivity_radius(sys).value * (1 + 1e-8)
    assert cr.storage_radius(sys, 1e6 * X).value == 0


def test_works_wherever_a_state_space_does():
    sys = cr.examples.mass_spring_chain(2)
    plain = ct.ss(sys.A, sys.B, sys.C, sys.D)
    assert ct.feedback(sys, 2)(1j) == approx(ct.feedback(plain, 2)(1j))
    assert (sys * sys - sys[0, 0])(1j) == approx(plain(1j) ** 2 - plain(1j))
    damper = ct.ss([], [], [], -2, inputs="velocity", outputs="damping")
    total = ct.summing_junction(["u", "damping"], "force")
    assert ct.interconnect([sys, damper, total], inputs="u", outputs="velocity")(1j) == approx(
        ct.feedback(plain, 2)(1j)
    )
    run = ct.forced_response(sys, np.linspace(0, 20, 200), 0, [1, 0, 0, 1])
    assert (np.diff(sys.energy(run.states)) <= 1e-12).all()
    assert ct.bode_plot(sys).axes.shape == (2, 1)
    assert sys.sample(0.1).dt == 0.1
    for twin in (sys.copy("twin"), copy.deepcopy(sys), pickle.loads(pickle.dumps(sys))):
        assert isinstance(twin, cr.PortHamiltonian)
        assert np.array_equal(twin.Q, sys.Q)
        assert twin.input_labels == ["force"]
    assert "Port-Hamiltonian" in str(sys)


def test_complex_form_survives_pickle():
    form = pickle.loads(pickle.dumps(cr.ph([[1j]], [[1]], [[2]])))
    assert form(0).item() == approx(4 / (1 - 1j))
    assert form.energy([2j]) == 2


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"J": np.eye(2)}, "J must be skew-symmetric"),
        ({"R": [[1, 1], [0, 1]]}, "R must be symmetric"),
        ({"R": np.diag([1, -1e-9])}, "R must be positive semidefinite"),
        ({"Q": -np.eye(2)}, "Q must be positive semidefinite"),
        ({"N": 1}, "N must be skew"),
        ({"K": [1, 0], "S": 0.5}, r"\[\[R, K\], \[K\*, S\]\] must be positive"),
        ({"G": [1, 2, 3]}, "G must have shape"),
    ],
)
def test_ph_names_the_broken_condition(wrong, message):
    with pytest.raises(ValueError, match=message):
        cr.ph(**{"J": [[0, 1], [-1, 0]], "R": np.eye(2), "G": [0, 1]} | wrong)


@pytest.mark.slow
@needs_models
@pytest.mark.parametrize(
    "name", [*(name for name in REFERENCE if name[:3] in ("vfY", "vfZ")), "klap_acc"]
)
def test_repaired_real_models(name):
    sys = cr.passivate(real_model(name))
    check(sys, cr.to_ph(sys), oracles.grid(sys, 50)[::20])


@pytest.mark.slow
@needs_models
@pytest.mark.parametrize("method", ["optimal", "min", "max"])
@pytest.mark.parametrize("name", ["ph_poro320", "ph_lf10_beam"])
def test_numerically_non_minimal_real_models(name, method):
    sys = real_model(name)
    form = cr.to_ph(sys, method=method)
    check(sys, form, np.geomspace(0.1, 1e8, 60))
    assert form.dropped_states == sys.nstates - form.nstates
