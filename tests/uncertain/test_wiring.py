"""`interconnect`, `lft`, `block`, `ph` with parameters, and python-control's manners."""

import copy
import pickle
import subprocess
import sys
import warnings

import control as ct
import numpy as np
import pytest
from builders import s
from control.exception import ControlDimension
from flint import fmpq_poly
from pytest import approx
from wired import random_diagram

import control_radii as cr
from control_radii.exact.parametric.evaluation import Evaluation

k, m = cr.Parameter("k", 4, percent=25), cr.Parameter("m", 2, percent=20)
LAG = 1 / (s + k)
POINTS = np.array([0.3 + 0.9j, -0.2 + 2.1j])


def evaluated(p, unit):
    """An exact polynomial at the points, over the leading coefficient of `unit`."""
    scaled = fmpq_poly(p) / unit.leading_coefficient()
    return np.polyval([float(c) for c in scaled.coeffs()][::-1] or [0], POINTS)


def exact_response(T, values):
    """From the polynomials, which are derived apart from the LFT of `at`."""
    evaluation = Evaluation(T._data(), np.inf, values)
    model = evaluation.exact_model(evaluation.family())

    num = [[evaluated(p, model.G.den) for p in row] for row in model.G.num]
    return np.array(num) / evaluated(model.G.den, model.G.den), model


def assert_same(T, values, expected, tol=1e-7):
    member, truth = T.at(**values), expected(POINTS, squeeze=False)
    assert member(POINTS, squeeze=False) == approx(truth, rel=tol, abs=tol)
    G, model = exact_response(T, values)
    assert approx(truth, rel=tol, abs=tol) == G
    if values.get("d") and T.repeats["d"] * values["d"].nstates + T.nstates < expected.nstates:
        return  # two blocks have fed the Dynamics with one signal, and share its states
    assert model.modes.degree() == member.nstates == expected.nstates
    modes = np.polyval(np.poly(expected.poles()), POINTS)
    assert evaluated(model.modes, model.modes) == approx(modes, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_wiring_commutes_with_at(seed):
    blocks, arguments, elements = random_diagram(seed)
    rng = np.random.default_rng(seed)
    values = {name: float(rng.uniform(*elements[name].range)) for name in "abc"}
    values["d"] = ct.ss(-0.5, 1, rng.normal(), rng.normal(), blocks(elements)[0].dt)
    with warnings.catch_warnings(record=True) as ours:
        warnings.simplefilter("always")
        T = cr.interconnect(blocks(elements), **arguments)
    with warnings.catch_warnings(record=True) as theirs:
        warnings.simplefilter("always")
        expected = ct.interconnect(blocks(values), **arguments)
    assert [str(w.message) for w in ours] == [str(w.message) for w in theirs]
    assert (T.input_labels, T.output_labels) == (expected.input_labels, expected.output_labels)
    assert T.dt == expected.dt
    if isinstance(T, cr.UncertainSystem):
        assert_same(pickle.loads(pickle.dumps(T)), {x: values[x] for x in T.elements}, expected)


def loop(**options):
    P = cr.uncertain_ss(-k, 1, 1, 0, inputs="u", outputs="y", states="x", name="plant")
    K = ct.ss(0, 1, 3, 0, inputs="e", outputs="u", states="sum", name="pi")
    blocks = [P, K, ct.summing_junction(["r", "-y"], "e")]
    return cr.interconnect(blocks, **{"inputs": "r", "outputs": ["e", "y"]} | options)


def test_names_survive():
    T = pickle.loads(pickle.dumps(loop(name="loop")))
    for member in (T.nominal, T.samples(1)[0], cr.stability_radius(T).system):
        assert (member.name, member.state_labels) == ("loop", ["plant_x", "pi_sum"])
        assert (member.input_labels, member.output_labels) == (["r"], ["e", "y"])
    named = cr.uncertain_tf(LAG, inputs="a", outputs="b", name="lag")
    assert (named.name, named.input_labels, LAG.input_labels) == ("lag", ["a"], ["u[0]"])
    assert LAG.name == LAG.name != (2 * LAG).name


@pytest.mark.parametrize(
    "question",
    [
        cr.stability_radius,
        cr.worst_case_gain,
        cr.robust_performance,
        cr.loop_margin,
        cr.passivity_radius,
        lambda T, **names: cr.performance_radius(T, level=2, **names),
    ],
)
def test_every_question_chooses_channels_by_name(question):
    by_name = question(loop(), inputs="r", outputs="e")
    assert by_name.value == approx(question(cr.feedback(1, 3 / s * LAG)).value, rel=1e-6)
    with pytest.raises(ValueError, match="no output named 'z'; its outputs are e, y"):
        question(loop(), outputs="z")


def test_rules_and_warnings_of_python_control():
    with pytest.warns(UserWarning, match="Unused output.*plant.y"):
        cr.interconnect(
            [cr.uncertain_ss(-k, 1, [[1], [2]], 0, outputs=["y", "z"], name="plant")],
            inplist="plant.u",
            outlist="plant.z",
        )
    with pytest.raises(ValueError, match="could not find signal w"):
        loop(inputs="w")
    with pytest.raises(ValueError, match="incompatible timebases"):
        loop(dt=0.1)
    names, P = ["a"], cr.uncertain_ss(-k, [[1, 1]], 1, 0, inputs=["a", "b"], outputs="y")
    T = cr.interconnect([P], inplist=names, inputs=names, outputs="y", add_unused=True)
    assert (T.input_labels, names) == (["a", "b"], ["a"])
    twice = cr.interconnect([LAG, LAG], [[(1, 0), (0, 0)]], [(0, 0)], [(1, 0)])
    assert_same(twice, {"k": 5.0}, ct.ss(1 / (s + 5) ** 2))
    assert isinstance(cr.interconnect([P.nominal], inputs=["a", "b"], outputs="y"), ct.StateSpace)


def test_algebraic_loops_and_blocks_that_cannot_be_wired():
    def closed(gain):
        blocks = [
            cr.uncertain_tf(gain, inputs="e", outputs="y"),
            ct.summing_junction(["r", "y"], "e"),
        ]
        return cr.interconnect(blocks, inputs="r", outputs="y")

    radius = cr.stability_radius(closed(k))  # k/(1 − k)
    assert (radius.value, radius.code) == (approx(3), "division_by_zero")
    with pytest.raises(ValueError, match="ill-posed"):
        closed(k / 4)
    with pytest.raises(ValueError, match="improper"):
        closed(k * s)
    with pytest.raises(TypeError, match="a block must be a system"):
        cr.interconnect([LAG, ct.nlsys(None, lambda *_: 0, inputs=1, outputs=1)])


def test_a_pole_that_the_wiring_hides_still_counts():
    unstable = ct.ss(1, 1, 1, 0, inputs="y", outputs="lost")
    P = cr.uncertain_tf(LAG, inputs="u", outputs="y")
    T = cr.interconnect([P, unstable], inputs="u", outputs="y", check_unused=False)
    assert cr.worst_case_gain(T).code == cr.stability_radius(T).code == "not_stable"


@pytest.mark.parametrize(("nu", "ny"), [(-1, -1), (1, 1), (2, 1), (1, 2), (0, 1)])
@pytest.mark.parametrize("uncertain", ["P", "K", "PK"])
def test_lft_is_the_star_product(nu, ny, uncertain):
    rng = np.random.default_rng(1)
    P, K = (ct.ss(*(rng.normal(size=x) for x in ((2, 2), (2, n), (n, 2), (n, n)))) for n in (3, 2))
    T = cr.lft(k * P if "P" in uncertain else P, K / m if "K" in uncertain else K, nu, ny)
    expected = (3 * P if "P" in uncertain else P).lft(K * (0.4 if "K" in uncertain else 1), nu, ny)
    assert_same(T, {x: {"k": 3.0, "m": 2.5}[x] for x in T.elements}, expected)


def test_lft_keeps_names_and_checks_sizes():
    P = cr.block([[1, -LAG], [1, -LAG]], inputs=["r", "u"], outputs=["e", "y"])
    assert (P.lft(2).input_labels, P.lft(2).output_labels) == (["r"], ["e"])
    assert cr.lft(P.nominal, ct.tf(2, 1))(1j) == approx(P.lft(2).nominal(1j))
    with pytest.raises(ControlDimension, match="do not fit"):
        P.lft(2, nu=2)
    with pytest.raises(ControlDimension, match=r"control_radii\.feedback"):
        LAG.lft(2)


def test_block_is_numpys_block():
    M = cr.block([[k * np.eye(2), 0], [np.array([[1, 2]]), m / k]])
    assert approx(np.array([[5, 0, 0], [0, 5, 0], [1, 2, 0.4]])) == M.at(k=5).D
    assert approx(M.at(k=5).D.T) == M.T.at(k=5).D and M.dt is None
    assert approx(np.linalg.inv([[1, 2], [3, 4]])) == (cr.block([[1, 2], [3, 4]]) ** -1).nominal.D
    assert cr.block([k, 1, LAG]).shape == (1, 3)
    with pytest.raises(ControlDimension, match=r"block \[0\]\[1\] is 1 x 1.*need 2 x 1"):
        cr.block([[np.eye(2), k]])
    with pytest.raises(ControlDimension, match="different lengths"):
        cr.block([[k, 1], [1]])
    with pytest.raises(TypeError, match="transposed"):
        LAG.T  # noqa: B018


def test_transfer_functions_in_a_block_have_common_poles_once():
    G = m / (s - 1 + 0 * k)
    S = cr.block([[1, -G], [1, -G]]).lft(3)
    assert S.nstates == 1 and cr.stability_radius(S).value == approx((2 - 1 / 3) / 0.4)
    hidden = (s - 1) / (s + 1) * G
    assert cr.stability_radius(cr.block([[hidden, LAG]])).code == "not_stable"


def test_a_mass_matrix_is_inverted_with_few_repeats():
    c = cr.Parameter("c", 0.3, percent=50)
    pattern = np.array([[1, -1], [-1, 1]])
    M, C, K, B = (
        cr.block([[3 + m, m], [m, m]]),
        c * pattern + np.eye(2),
        k * pattern + np.eye(2),
        [[1], [0]],
    )
    by_formula = (M * s**2 + C * s + K) ** -1 * np.array(B)
    by_states = cr.uncertain_ss(
        cr.block([[0, np.eye(2)], [-(M**-1) * K, -(M**-1) * C]]),
        cr.block([[np.zeros((2, 1))], [M**-1 * np.array(B)]]),
        np.eye(2, 4),
        0,
    )
    values = {"m": 1.7, "c": 0.2, "k": 4.5}
    W, rest = (
        np.linalg.inv([[4.7, 1.7], [1.7, 1.7]]),
        np.hstack([x * pattern + np.eye(2) for x in (4.5, 0.2)]),
    )
    expected = ct.ss(
        np.vstack([np.eye(2, 4, 2), -W @ rest]), np.vstack([[[0], [0]], W @ B]), np.eye(2, 4), 0
    )
    for G in (by_formula, by_states):
        assert G.repeats == {"m": 1, "c": 1, "k": 1}
        assert_same(G, values, expected)


def test_port_hamiltonian_models_take_parameters():
    c, g = cr.Parameter("c", 0.4, percent=40), cr.Parameter("g", 1, percent=10)
    J, Q = [[0, g], [-g, 0]], cr.block([[k, 0], [0, m]]) ** -1
    T = cr.ph(J, np.diag([0, c]), [0, g], S=0.1, Q=Q, inputs="force")
    member = cr.ph(
        [[0, 1.1], [-1.1, 0]], np.diag([0, 0.5]), [0, 1.1], S=0.1, Q=np.diag([0.25, 0.5])
    )
    assert approx(member.A) == T.at(g=1.1, c=0.5).A and T.input_labels == ["force"]
    assert_same(T, {"g": 1.1, "c": 0.5}, member)
    radius = cr.passivity_radius(cr.ph([[0, 1], [-1, 0]], np.diag([0, c]), [0, 1], Q=Q))
    assert radius.value == approx(2.5) and cr.verify(radius)
    with pytest.raises(ValueError, match="J must be skew"):
        cr.ph([[0, g], [-1, 0]], 0, [0, 1])
    with pytest.raises(ValueError, match="R must be positive semidefinite"):
        cr.ph(J, np.diag([0, -c]), [0, 1])
    with pytest.raises(TypeError, match="R must hold numbers and Parameters"):
        cr.ph(0, LAG, 1)


@pytest.mark.parametrize(
    ("call", "ours"),
    [
        (lambda: ct.interconnect([LAG], inputs="u", outputs="y"), "interconnect"),
        (lambda: ct.rss(2, 2, 2).lft(LAG), "lft"),
        (lambda: ct.combine_tf([[LAG, 1 / s]]), "block"),
        (lambda: ct.append(ct.ss(1 / s), LAG), "block"),
        (lambda: ct.feedback(1 / s, LAG), "feedback"),
        (lambda: ct.ss(LAG), "uncertain_ss"),
        (lambda: ct.tf([k], [1, 1]), "uncertain_tf"),
        (lambda: ct.step_response(LAG), "worst_case_plot"),
        (lambda: ct.norm(LAG), "worst_case_plot"),
    ],
)
def test_a_refusal_of_python_control_names_our_function(call, ours):
    with pytest.raises((TypeError, AttributeError), match=rf"control_radii\.{ours}"):
        call()


def test_time_bases_are_those_of_python_control(monkeypatch):
    assert (cr.uncertain_tf([k], [1]) * ct.tf(1, [1, 0], 0.1)).dt == 0.1
    assert cr.uncertain_ss([], [], [], k).dt is None and cr.uncertain_tf([k], [1], 0).dt == 0
    monkeypatch.setitem(ct.config.defaults, "control.default_dt", True)
    assert cr.uncertain_tf([k], [1, 0]).dt is cr.uncertain_ss(k, 1, 1, 0).dt is True


def test_plain_models_behave_as_before():
    M = ct.ss(-np.eye(2), np.eye(2), [[1, 2], [3, 4]], 0)
    for plain in (M, ct.tf(M)):
        assert cr.feedback(1, plain)(1j) == approx(np.linalg.inv(np.eye(2) + M(1j)))
        assert cr.feedback(plain)(1j) == approx(np.eye(2) - np.linalg.inv(np.eye(2) + M(1j)))
    assert (ct.ss(1 / s) * np.array(2, dtype=object))(1j) == approx(-2j)
    form = cr.ph(0, 1, 1, params={"a": 1})
    assert copy.deepcopy(form).params == pickle.loads(pickle.dumps(form)).params == {"a": 1}


def test_reset_defaults_resets_ours(monkeypatch):
    monkeypatch.setattr(ct.config, "defaults", copy.deepcopy(ct.config.defaults))
    ct.set_defaults("radii", dense_states=3)
    ct.reset_defaults()
    assert ct.config.defaults["radii.dense_states"] == 600


def test_pade_takes_an_expression():
    assert cr.uncertain_tf(*ct.pade(k / m, 2)).at(k=3)(1j) == approx(ct.tf(*ct.pade(1.5, 2))(1j))


@pytest.mark.slow
def test_a_second_import():
    script = """
import sys, control as ct, control_radii as old
k = old.Parameter("k", 2, percent=10)
for name in [x for x in sys.modules if x.startswith("control_radii")]:
    del sys.modules[name]
import control_radii as cr
G = ct.tf(1, [1, 1])
assert isinstance(G / cr.Parameter("k", 2, percent=10), cr.UncertainSystem)
assert isinstance(G / k, old.UncertainSystem)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
