import control as ct
import numpy as np
import oracles
import pytest
from builders import build, normal, s, with_mass
from pytest import approx

import control_radii as cr

OMEGA = np.geomspace(0.01, 3, 25)


def unstable(seed, dt, p, m, is_complex=False):
    rng, shapes = np.random.default_rng(seed), ((7, 7), (7, m), (p, 7), (p, m))
    A, B, C, D = (normal(rng, *shape, is_complex=is_complex) for shape in shapes)
    return build(A / 2, B, C, D, dt)


def singular_values(sys):
    return np.linalg.svd(oracles.response(sys, OMEGA), compute_uv=False)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize(("p", "m"), [(1, 1), (2, 3), (3, 1)])
@pytest.mark.parametrize("keep_dc", [False, True])
@pytest.mark.parametrize("form", ["real", "complex", "mass"])
def test_only_unstable_poles_move_and_the_magnitude_stays(dt, p, m, keep_dc, form):
    sys = unstable(p + m, dt, p, m, form == "complex")
    sys = with_mass(sys, np.random.default_rng(0)) if form == "mass" else sys
    repair = cr.nearest_stable(sys, method="reflect", keep_dc=keep_dc)
    poles = oracles.poles(sys)
    is_out = np.abs(poles) > 1 if dt else poles.real > 0
    images = np.where(is_out, 1 / poles.conj() if dt else -poles.conj(), poles)
    assert 0 < is_out.sum() < 7
    assert np.abs(oracles.poles(repair.system)[:, None] - images).min(axis=0).max() < 1e-8
    assert singular_values(repair.system) == approx(singular_values(sys), rel=1e-8)
    assert "its magnitude not at all" in str(repair)
    dc = [oracles.response(model, 0)[0] for model in (sys, repair.system)]
    assert repair.dc_change == approx(0 if keep_dc else np.linalg.norm(dc[1] - dc[0]), abs=1e-8)
    assert not keep_dc or dc[1] == approx(dc[0])
    assert cr.verify(repair)


def test_zeros_stay_and_a_real_pole_turns_the_dc_gain():
    sys = (s + 3) / ((s - 1) * (s + 2))
    for keep_dc, sign in ((False, 1), (True, -1)):
        repaired = cr.nearest_stable(sys, method="reflect", keep_dc=keep_dc).system
        assert repaired(2j) == approx(sign * (2j + 3) / ((2j + 1) * (2j + 2)))


@pytest.mark.parametrize("dt", [0, 1])
def test_margin_also_moves_poles_on_the_boundary(dt):
    sys = ct.tf(1, np.poly([1, 1.01, 0.5] if dt else [0, 0.01, -2]), dt)
    repair = cr.nearest_stable(sys, method="reflect", margin=0.1)
    assert np.sort(repair.system.poles().real) == approx(
        [0.5, 0.9, 0.9] if dt else [-2, -0.1, -0.1], abs=1e-6
    )
    assert repair.system(-1 if dt else 50j) == approx(sys(-1 if dt else 50j), rel=1e-2)


def test_hidden_poles_and_bare_matrices():
    A = np.array([[-1.0, 5], [0, 2]])
    assert np.sort(np.linalg.eigvals(cr.nearest_stable(A, method="reflect").system)) == approx(
        [-2, -1]
    )
    for sys in (ct.ss(A, [[1], [0]], [[1, 1]], 0), ct.ss(A.T, [[1], [1]], [[1, 0]], 0)):
        repair = cr.nearest_stable(sys, method="reflect")
        assert repair.system(1j) == approx(1 / (1j + 1))
        assert repair.system.poles().real.max() < 0


def test_stable_model_comes_back_unchanged():
    repair = cr.nearest_stable(cr.examples.qiu(), method="reflect", keep_dc=True)
    assert (repair.distance, repair.perturbation.any(), repair.effect) == (0, False, "")


@pytest.mark.slow
@pytest.mark.parametrize("margin", [0, 1e-4])
def test_the_result_says_what_the_response_loses(margin):
    # An identified model, with a slow resonance just outside the circle.
    pole = 1.00002 * np.exp(0.01j)
    sys = ct.ss(ct.tf([1e-4, 0], np.poly([pole, pole.conjugate(), 0.5]).real, 1))
    repair = cr.nearest_stable(sys, margin=margin)
    moved = abs(repair.system.dcgain() - sys.dcgain())
    assert repair.distance < 1e-3
    assert repair.dc_change == approx(moved)
    assert f"its DC gain by {100 * moved / sys.dcgain():.3g}%" in str(repair)
    if not margin:
        assert "G changes without bound" in str(repair)
        return
    omega = np.linspace(0, 0.05, 20001)
    before, after = (oracles.response(model, omega) for model in (sys, repair.system))
    error = np.abs(after - before)
    assert error.max() / np.abs(before).max() <= repair.response_change
    assert repair.response_change <= 1.01 * (error / np.abs(before)).max()


def test_an_integrator_has_no_dc_gain_to_report():
    repair = cr.nearest_stable((s + 2) / (s * (s - 1)), method="reflect")
    assert (repair.response_change, repair.dc_change) == (approx(2, rel=1e-3), 0)
    assert "DC" not in repair.effect


def with_rounded_integrators():
    for pole in (1.003, 1.01, 1.02, 1.05, 1.1):
        yield ct.tf(0.01, np.poly([1, pole]), 0.01)
        yield ct.tf(0.01, np.poly([1, 1, pole, 0.5]), 0.01)
        yield ct.tf(0.01, np.poly([1, pole, 0.999, 0.998]), 0.01)
    for V in np.random.default_rng(0).normal(size=(8, 3, 3)):
        yield ct.similarity_transform(ct.ss(np.diag([0, 1, -2]), np.ones((3, 1)), [1, 2, 3], 0), V)


@pytest.mark.slow
@pytest.mark.parametrize("sys", list(with_rounded_integrators()))
def test_keep_dc_with_an_integrator_on_either_side_of_the_boundary(sys):
    repaired = cr.nearest_stable(sys, method="reflect", keep_dc=True).system
    omega = np.array([1e-4, 0.1, 1])
    points = np.exp(1j * omega) if sys.dt else 1j * omega
    ratio = repaired(points) / sys(points)
    assert np.abs(ratio) == approx(1, rel=1e-3)
    assert ratio[0] == approx(1, abs=0.1)
    with pytest.raises(ValueError, match="integrator has no DC gain"):
        cr.nearest_stable(sys, method="reflect", keep_dc=True, margin=1e-4)
