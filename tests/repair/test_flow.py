import control as ct
import numpy as np
import oracles
import pytest
from builders import KINDS, changed, s, violating, with_mass
from control.exception import ControlNotImplemented
from pytest import approx

import control_radii as cr

F1 = cr.examples.grivet_talocia()
BOUNDED = {"kind": "bounded_real"}


def check(sys, repair, kind):
    assert np.linalg.norm(repair.perturbation) == approx(repair.distance)
    result = changed(sys, repair.perturbation)
    assert np.array_equal(result.A, repair.system.A)
    assert oracles.depth(result) > 0
    assert oracles.least_margin(result, kind) >= 0


@pytest.mark.parametrize(
    ("options", "value"),
    [
        ({"perturb": "ABCD", "margin": 0}, 0.0227998),
        ({"perturb": "ABCD", "hamiltonian_margin": 0.01}, 0.0228890),
        ({"perturb": "C", "method": "flow", "margin": 0}, 0.0265087),
        ({"perturb": "C", "hamiltonian_margin": 0.01}, 0.0266118),
    ],
)
def test_known_values(options, value):
    repair = cr.nearest_passive(F1, **BOUNDED, **options)
    assert repair.distance == approx(value, abs=1e-7)
    assert oracles.peak_gain(repair.system) <= 1
    if "hamiltonian_margin" in options:
        assert 0.01 <= oracles.hamiltonian_margin(repair.system, "bounded_real") <= 0.01001


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dt", [0, 1])
def test_local_optimum_no_worse_than_the_other_methods(kind, dt):
    rng = np.random.default_rng(dt)
    sys = violating(rng, kind, dt=dt)
    repair = cr.nearest_passive(sys, kind=kind, perturb="ABCD")
    check(sys, repair, kind)
    assert (repair.lower, repair.exact) == (0, False)
    assert repair.distance <= cr.nearest_passive(sys, kind=kind, metric="fro").distance
    if kind == "positive_real" and not dt:
        assert repair.distance <= cr.nearest_passive(sys, method="shift").distance
    for _ in range(20):
        trial = repair.perturbation + 0.003 * repair.distance * rng.normal(size=(6, 6))
        trial *= 0.9995 * repair.distance / np.linalg.norm(trial)
        assert oracles.least_margin(changed(sys, trial), kind, 100) < 0


@pytest.mark.parametrize("delta", [None, 0.02])
def test_several_eigenvalues_reach_the_axis_together(delta):
    options = {"perturb": "ABCD", "hamiltonian_margin": delta, **BOUNDED}
    single = cr.nearest_passive(F1, **options).distance
    repair = cr.nearest_passive(ct.append(F1, F1), **options)
    check(ct.append(F1, F1), repair, "bounded_real")
    assert repair.distance <= 2**0.5 * single * (1 + 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_entries_outside_a_mask_keep_their_bits(seed):
    rng = np.random.default_rng(seed)
    sys, mask = violating(rng, "bounded_real"), rng.random((6, 6)) < 0.6
    repair = cr.nearest_passive(sys, perturb=mask, **BOUNDED)
    check(sys, repair, "bounded_real")
    before, after = (np.block([[m.A, m.B], [m.C, m.D]]) for m in (sys, repair.system))
    assert before[~mask].tobytes() == after[~mask].tobytes()


def test_user_structure():
    # B and C stay transposes of each other.
    def apply(z):
        return np.block([[np.zeros((2, 2)), z[:, None]], [z, 0]])

    tied = cr.Structure(apply, lambda M: M[:2, 2] + M[2, :2], (2,))
    repair = cr.nearest_passive(F1, perturb=tied, **BOUNDED)
    assert np.array_equal(repair.system.B, repair.system.C.T)
    assert repair.distance == approx(np.linalg.norm(repair.system.B - F1.B))
    assert 1 - 1e-5 < oracles.peak_gain(repair.system) < 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dt", [0, 1])
def test_unstable_model(kind, dt):
    sys = ct.ss([[1.1, 1], [-0.3, 0.8]], [[1], [0.2]], [[0.3, 0.1]], 0.5, dt)
    check(sys, cr.nearest_passive(sys, kind=kind, perturb="ABCD"), kind)
    with pytest.raises(ValueError, match="add 'A'"):
        cr.nearest_passive(sys, kind=kind, perturb="BC")


@pytest.mark.slow
def test_complex_data_with_a_mass_matrix():
    rng = np.random.default_rng(0)
    sys = with_mass(violating(rng, KINDS[0], 3, is_complex=True), rng)
    repair = cr.nearest_passive(sys, perturb="ABCD")
    check(sys, repair, KINDS[0])
    assert repair.distance < cr.nearest_passive(sys, metric="fro").distance


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("perturb", ["CD", "ABCD"])
def test_min_radius(kind, perturb):
    sys = violating(np.random.default_rng(4), kind, 3, 1)
    repair = cr.nearest_passive(sys, kind=kind, perturb=perturb, min_radius=0.02)
    check(sys, repair, kind)
    assert 0.02 <= cr.passivity_radius(repair.system, kind=kind).lower <= 0.02001


@pytest.mark.slow
def test_unreachable_goal_is_an_error():
    with pytest.raises(cr.ConvergenceError, match="ask for less"):
        cr.nearest_passive(F1, perturb="C", min_radius=0.7, **BOUNDED)


@pytest.mark.parametrize(
    "sys",
    [1 / (s - 1), -1 / (s - 1), 1 / (s + 1) ** 2, violating(np.random.default_rng(0), KINDS[0])],
)
def test_shift(sys):
    plain, refined = (
        cr.nearest_passive(sys, method="shift", refine=flag, margin=0) for flag in (False, True)
    )
    n, shift = plain.system.nstates, plain.perturbation[-1, -1]
    signs = np.diag(np.repeat([-1, 1], [n, plain.system.ninputs]))
    assert plain.perturbation == approx(shift * signs)
    original = changed(plain.system, -plain.perturbation)
    less = changed(original, 0.9999 * plain.perturbation)
    assert oracles.depth(less) < 0 or oracles.least_margin(less) < 0
    assert refined.distance < plain.distance
    for repair in (plain, refined):
        assert oracles.depth(repair.system) >= 0
        assert oracles.least_margin(repair.system) >= 0


def test_shift_limits():
    assert cr.nearest_passive(ct.ss(-1, 1, 1, 1), method="shift").distance == 0
    with pytest.raises(ControlNotImplemented, match="method='flow'"):
        cr.nearest_passive(F1, method="shift", **BOUNDED)
    with pytest.raises(ValueError, match="diagonals of A and D"):
        cr.nearest_passive(F1, method="shift", perturb="CD")
