import control as ct
import numpy as np
import oracles
import pytest
import scipy.integrate
import scipy.linalg
from builders import (
    KINDS,
    REFERENCE,
    awkward,
    build,
    kind_of,
    needs_models,
    real_model,
    s,
    stable,
    transformed,
    violating,
    with_margin,
    with_mass,
)
from pytest import approx

import control_radii as cr

F1 = cr.examples.grivet_talocia()


def h2_change(sys, repair):
    change = repair.system.C - sys.C
    return np.sqrt(np.trace(change @ oracles.gramian(sys) @ change.conj().T).real)


def test_known_optimum():
    repair = cr.nearest_passive(F1, kind="bounded_real", perturb="C", margin=0, tol=1e-7)
    assert (repair.distance, repair.exact) == (approx(0.0265087, abs=1e-7), True)
    assert repair.system.name == "grivet-talocia$passive"


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("perturb", ["C", "CD"])
@pytest.mark.parametrize("metric", ["h2", "fro"])
def test_optimum_of_the_semidefinite_program(kind, dt, perturb, metric):
    sys = violating(np.random.default_rng(7), kind, dt=dt)
    repair = cr.nearest_passive(sys, kind=kind, perturb=perturb, metric=metric, margin=0)
    weight = oracles.h2_weight(sys) if metric == "h2" else np.eye(6)
    frees_D = perturb == "CD" and (metric == "fro" or bool(dt))
    optimum = oracles.least_change_by_sdp(sys, kind, weight, frees_D)
    assert repair.exact
    assert repair.lower <= optimum * (1 + 1e-6)
    assert repair.distance == approx(optimum, rel=2e-5)
    assert np.linalg.norm(repair.perturbation[4:] @ weight) == approx(repair.distance)
    assert not repair.perturbation[:4].any()
    assert oracles.least_margin(repair.system, kind) >= -1e-12


@pytest.mark.parametrize("kind", KINDS)
def test_complex_data_and_mass_matrix(kind):
    rng = np.random.default_rng(1)
    plain = violating(rng, kind, is_complex=True)
    sys = with_mass(plain, rng)
    repair = cr.nearest_passive(sys, kind=kind)
    assert repair.exact
    assert repair.distance == approx(h2_change(sys, repair))
    assert np.array_equal(repair.system.E, sys.E)
    assert oracles.least_margin(repair.system, kind) > 0
    doubled = ct.ss(
        *(np.block([[M.real, -M.imag], [M.imag, M.real]]) for M in oracles.matrices(plain))
    )
    optimum = oracles.least_change_by_sdp(doubled, kind, oracles.h2_weight(doubled))
    assert repair.distance == approx(optimum / 2**0.5, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_strictly_proper_model_stays_so(seed):
    sys = stable(np.random.default_rng(seed), 5, 3, 3, feedthrough=0)
    sys = build(sys.A, sys.B, sys.C, np.diag([0, 0, seed % 2]))
    repair = cr.nearest_passive(sys)
    assert np.array_equal(repair.system.D, sys.D)
    assert oracles.least_margin(repair.system) >= -1e-13
    assert repair.distance == approx(
        oracles.least_change_by_sdp(sys, KINDS[0], oracles.h2_weight(sys)), rel=1e-3
    )


@pytest.mark.parametrize("kind", KINDS)
def test_violating_feedthrough(kind):
    sys = stable(np.random.default_rng(0))
    sys = build(sys.A, sys.B, sys.C, np.diag([-1.5, 0.5]))
    with pytest.raises(ValueError, match=r"D itself violates.*perturb='CD'"):
        cr.passivate(sys, kind=kind, perturb="C")
    repair = cr.nearest_passive(sys, kind=kind)
    assert repair.feedthrough_change == approx(0.5 if kind == "bounded_real" else 1.5, rel=1e-5)
    assert repair.distance == approx(h2_change(sys, repair))
    assert oracles.least_margin(repair.system, kind) > 0
    assert "D moved by" in str(repair)


def test_unstable_model_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match=r"unstable.*perturb='ABCD'.*nearest_stable"):
        cr.passivate(1 / (s - 1))


@pytest.mark.parametrize("margin", [1e-6, 0.1])
def test_margin(margin):
    repaired = cr.passivate(F1, kind="bounded_real", margin=margin)
    assert margin <= 1 - oracles.peak_gain(repaired) <= margin + 1e-5
    # A fixed D of 0.5 leaves no more room than that.
    assert oracles.peak_gain(
        cr.passivate(F1, kind="bounded_real", perturb="C", margin=0.7)
    ) == approx(0.5)


@pytest.mark.parametrize("gain", [1e3, 1e7])
def test_violation_far_larger_than_the_admissible_set(gain):
    sys = stable(np.random.default_rng(0), feedthrough=0)
    repair = cr.nearest_passive(gain * sys, kind="bounded_real")
    assert oracles.peak_gain(repair.system) <= 1
    assert repair.exact
    assert repair.distance == approx(gain * ct.norm(sys, 2), rel=10 / gain + 1e-5)


@pytest.mark.parametrize("gain", [1e10, 1e15])
def test_violation_beyond_what_the_cuts_can_resolve(gain):
    sys = stable(np.random.default_rng(0), feedthrough=0)
    repair = cr.nearest_passive(gain * sys, kind="bounded_real")
    assert oracles.peak_gain(repair.system) <= 1
    assert repair.lower <= repair.distance == approx(gain * ct.norm(sys, 2), rel=1e-5)


def lightly_damped(seed):
    rng = np.random.default_rng(seed)
    sys, kind = awkward("light", rng), KINDS[rng.integers(2)]
    return with_margin(sys, kind, -rng.uniform(0.01, 0.5)), kind


@pytest.mark.slow
@pytest.mark.parametrize("seed", [316, 1696, 4060, 5812])
def test_thin_admissible_set_still_gives_the_optimum(seed):
    sys, kind = lightly_damped(seed)
    repair = cr.nearest_passive(sys, kind=kind)
    assert oracles.least_margin(repair.system, kind) >= 0
    assert repair.distance <= repair.lower * (1 + 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [196, 328])
def test_search_that_stalls_in_rounding_still_repairs(seed):
    sys, _ = lightly_damped(seed)
    sys = build(sys.A, sys.B, sys.C, 0 * sys.D)
    repair = cr.nearest_passive(sys)
    assert oracles.least_margin(repair.system) >= -1e-13
    assert repair.distance == approx(h2_change(sys, repair))


def test_passive_model_comes_back_unchanged():
    for sys in (
        ct.ss(-1, 1, 1, 1),
        ct.ss(-1, 1, 1, 0),
        ct.ss(0, 1, 1, 0),
        cr.examples.mass_spring_chain(),
    ):
        repair = cr.nearest_passive(sys)
        assert (repair.distance, repair.exact) == (0, True)
        assert not repair.perturbation.any()


def test_lossless_part_is_left_alone():
    lossy = ct.ss(1 / (s + 1) ** 2)
    repair = cr.nearest_passive(transformed(lossy + ct.ss(1 / s), np.random.default_rng(0)))
    assert repair.distance == approx(cr.nearest_passive(lossy).distance, rel=1e-4)
    assert cr.is_passive(repair.system)


@pytest.mark.parametrize("dt", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_keep_dc(kind, dt):
    candidates = (violating(np.random.default_rng(seed), kind, dt=dt) for seed in range(200))
    sys = next(c for c in candidates if oracles.margins(oracles.response(c, 0), kind)[0] > 0.02)
    repair = cr.nearest_passive(sys, kind=kind, perturb="C", keep_dc=True, margin=0)
    assert repair.system.dcgain() == approx(sys.dcgain(), abs=1e-12)
    optimum = oracles.least_change_by_sdp(sys, kind, oracles.h2_weight(sys), keep_dc=True)
    assert repair.distance == approx(optimum, rel=1e-4)


def test_keep_dc_without_room():
    repaired = cr.passivate((2 * s + 1) / (s + 1) ** 2, kind="bounded_real", keep_dc=True)
    assert repaired.dcgain() == approx(1, abs=1e-12)
    assert oracles.peak_gain(repaired) <= 1 + 1e-12
    for hopeless in (2 / (s + 1), 1 / (s * s + 0.5 * s + 1)):
        with pytest.raises(ValueError, match="keep_dc=False"):
            cr.passivate(hopeless, kind="bounded_real", keep_dc=True)


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("kind", KINDS)
def test_band(kind, dt):
    sys, band = violating(np.random.default_rng(2), kind, 3, 1, dt), (0.05, 5.0)
    repair = cr.nearest_passive(sys, kind=kind, band=band, margin=0)
    states = build(sys.A, sys.B, np.eye(4, 3), np.eye(4)[:, 3:], dt)

    def density(omega):
        F = oracles.response(states, omega)[0]
        return (F @ F.conj().T).real * (dt or 1) / np.pi

    weight = np.linalg.cholesky(scipy.integrate.quad_vec(density, *band, epsrel=1e-12)[0])
    assert np.linalg.norm(repair.perturbation[3:] @ weight) == approx(repair.distance, rel=1e-7)
    optimum = oracles.least_change_by_sdp(sys, kind, weight, frees_D=True)
    assert repair.lower <= optimum * (1 + 1e-5)
    assert repair.distance == approx(optimum, rel=1e-4)
    assert oracles.least_margin(repair.system, kind) >= -1e-12


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_minimal", [True, False])
def test_reciprocal_model_stays_reciprocal(kind, is_minimal):
    rng = np.random.default_rng(3)
    A, B = np.diag([-0.3, -1, -2, -5]), rng.normal(size=(4, 2))
    sys = ct.ss(A, B, B.T * [1, -2, 1, -3], 0.2 * np.eye(2))
    if not is_minimal:
        residues = [np.outer(sys.C[:, k], B[k]) for k in range(4)]
        sys = ct.ss(np.kron(A, np.eye(2)), np.tile(np.eye(2), (4, 1)), np.hstack(residues), sys.D)
    sys = transformed(sys, rng)
    repair, free = (cr.nearest_passive(sys, kind=kind, reciprocal=flag) for flag in (True, False))
    G = oracles.response(repair.system, np.geomspace(0.01, 100, 30))
    assert np.abs(G - G.swapaxes(1, 2)).max() < 1e-10
    assert oracles.least_margin(repair.system, kind) > 0
    assert repair.exact
    assert (
        repair.distance > free.distance
        if is_minimal
        else repair.distance == approx(free.distance, rel=1e-4)
    )


@pytest.mark.slow
@pytest.mark.parametrize("perturb", ["C", "AC"])
def test_sparse_path_agrees_with_the_dense_one(perturb):
    ct.set_defaults("radii", dense_states=10)
    ladder = cr.examples.rlc_ladder(40, R=1.0, G=1.0, sparse=True)
    sys = cr.DescriptorSystem(ladder.A, ladder.B, np.roll(ladder.C, 1) * 3, ladder.D, ladder.E)
    repair, dense = (cr.nearest_passive(model, perturb=perturb) for model in (sys, sys.to_dense()))
    assert dense.distance > 0
    assert repair.distance == approx(dense.distance, rel=1e-3)
    assert (repair.lower, repair.exact, repair.system.is_sparse) == (0, False, True)
    assert oracles.least_margin(repair.system.to_dense(), count=200) > 0
    assert isinstance(repair.perturbation, cr.LowRank) == ("A" in perturb)


@pytest.mark.slow
@needs_models
@pytest.mark.parametrize(
    "name", [*(name for name in REFERENCE if name.startswith("vf")), "klap_acc", "slicot_cdplayer"]
)
def test_real_models(name):
    sys, kind = real_model(name), kind_of(name)
    repair = cr.nearest_passive(sys, kind=kind)
    assert repair.exact
    # The fits are block diagonal, so their partial fractions allow a very dense sweep.
    poles, V = np.linalg.eig(sys.A)

    def violation(omega):
        if name == "klap_acc":
            return -oracles.margins(oracles.response(repair.system, omega), kind)
        terms = (repair.system.C @ V) / (1j * omega[:, None, None] - poles)
        return -oracles.margins(terms @ np.linalg.solve(V, sys.B) + repair.system.D, kind)

    assert oracles.sweep(violation, oracles.grid(sys, 20000), refine=100) <= 0
    if expected := REFERENCE[name].get("least_h2_change"):
        assert repair.distance == approx(expected, rel=0.01)
        assert h2_change(sys, repair) == approx(repair.distance, rel=1e-4)
