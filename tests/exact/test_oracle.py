"""The exact tests against known answers and the sweep. The engine has no part in these."""

import ast
import functools
from pathlib import Path

import control as ct
import numpy as np
import pytest
import scipy.signal
from builders import KINDS, normal, s, stable, with_margin, with_mass
from oracles import at_points, least_margin, peak_gain

import control_radii as cr
from control_radii.exact.allowance import is_nearly_passive
from control_radii.exact.matrices import rounded
from control_radii.exact.model import ExactModel, record_of
from control_radii.exact.passivity import is_passive, is_strictly_passive, margin_at_least
from control_radii.exact.stability import Loop

PR, BR = KINDS
z = ct.tf("z")


def exact(sys):
    return ExactModel.of(record_of(sys))


def has_radius(sys, radius, field="complex", digits=1e-6, **options):
    loop = Loop(exact(sys), **options)
    below, above = (loop.radius_at_least(radius * (1 + step), field) for step in (-digits, digits))
    return below is True and above is False


def cascade(sections):
    return functools.reduce(ct.series, sections)


def section(b, a, dt):
    b, a = np.r_[np.zeros(3 - len(b)), b], np.asarray(a, float)
    return ct.ss([-a[1:], [1, 0]], [[1], [0]], [b[1:] - b[0] * a[1:]], b[0], dt)


def chain(n, damping, port, free=False):
    K = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    K[-1, -1], K[0, 0] = 1, 1 if free else 2
    B = np.eye(2 * n)[:, n + np.atleast_1d(port)]
    return ct.ss(np.block([[0 * K, np.eye(n)], [-K, -damping * K]]), B, B.T, 0)


def scrambled(sys, seed=0):
    T = np.linalg.qr(normal(np.random.default_rng(seed), sys.nstates, sys.nstates))[0]
    return ct.ss(T @ sys.A @ T.T, T @ sys.B, sys.C @ T.T, sys.D, sys.dt)


def matrix(rows):
    return ct.combine_tf(rows)


def test_no_numerics_are_shared_with_the_engine():
    root = Path(cr.__file__).parent / "exact"
    outside = {
        node.module
        for path in root.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.level > len(path.relative_to(root).parts)
    }
    assert outside <= {"results", "results.proof", "errors"}


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("has_mass", [False, True])
def test_transfer_matrix_matches_a_direct_solve(is_complex, has_mass):
    rng = np.random.default_rng(1)
    sys = stable(rng, 5, 2, 3, is_complex=is_complex)
    sys = with_mass(sys, rng) if has_mass else sys
    value = rounded(exact(sys).value_at(0.3 + 2j))
    expected = at_points(sys, np.array([0.3 + 2j]))[0]
    np.testing.assert_allclose(value[::2, ::2] + 1j * value[1::2, ::2], expected, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_gain_and_margin_agree_with_the_sweep(seed):
    rng = np.random.default_rng(seed)
    dt, is_complex, ports = 0.1 * (seed % 2), seed % 3 == 0, 1 + seed // 4
    wide = stable(rng, 5, ports, 2, dt, is_complex)
    assert has_radius(wide, 1 / peak_gain(wide, 5000))
    sys = stable(rng, 5, ports, ports, dt, is_complex)
    for kind in KINDS:
        margin, model = least_margin(sys, kind), exact(sys)
        assert margin_at_least(model, kind, margin - 1e-6)
        assert not margin_at_least(model, kind, margin + 1e-6)
        assert is_strictly_passive(exact(with_margin(sys, kind, 0.01)), kind)
        assert not is_passive(exact(with_margin(sys, kind, -0.01)), kind)


@pytest.mark.parametrize(
    ("sys", "kind", "passive", "strict"),
    [
        (ct.ss([], [], [], 2), PR, True, True),
        (ct.ss([], [], [], 0), BR, True, True),
        (ct.ss([], [], [], 0), PR, True, False),
        (ct.ss([], [], [], -1), BR, True, False),
        (ct.ss([], [], [], -1), PR, False, False),
        (1 / s, PR, True, False),
        (1 / s, BR, False, False),
        (s / (s**2 + 1), PR, True, False),
        (1 / (s + 1), PR, True, False),
        (s + 1, PR, True, False),
        (1 - 1e-30 * s, PR, False, False),
        (s**3, PR, False, False),
        (1 / s**2, PR, False, False),
        (1 / s**3, PR, False, False),
        (-1 / s, PR, False, False),
        (-1 / (s - 1), PR, False, False),
        (1e-9 / (s + 1) ** 2, PR, False, False),
        ((s - 1) / (s + 1), BR, True, False),
        ((s + 1) / (s - 1), BR, False, False),
        ((s - 1) * (s + 2) / ((s - 1) * (s + 1)), PR, True, True),
        (ct.ss(np.diag([-1, 1]), [[1], [0]], [[1, 0]], 1), PR, False, False),
        (ct.ss(np.diag([-1, 0]), [[1], [0]], [[0.5, 0]], 0), BR, True, False),
        (ct.ss(np.diag([-3e12, -2e12]), [[0], [1]], [[-1, 2]], 0), PR, True, False),
        (chain(2, 0, 0, free=True), PR, True, False),
        (chain(4, 0.25, [0, 3], free=True), PR, True, False),
        ((z + 1) / (z - 1), PR, True, False),
        ((z - 1) / (z + 1), PR, True, False),
        ((1 - z) / (z + 1), PR, False, False),
        (z + 5, PR, False, False),
        (matrix([[z + 5, 0 * z], [0 * z, z + 5]]), PR, False, False),
        (1 / z, BR, True, False),
        (matrix([[1 / s, 1 / s], [1 / s, 1 / s]]), PR, True, False),
        (matrix([[1 / s, 2 / s], [2 / s, 1 / s]]), PR, False, False),
        (matrix([[0 * s, 1 + 0 * s], [-1 + 0 * s, s]]), PR, True, False),
        (matrix([[0 * s, 1 / (s + 1)], [-1 / (s + 1), 1 + 0 * s]]), PR, False, False),
        (matrix([[s + 1, 0.5 * s], [0.500001 * s, s + 1]]), PR, False, False),
        (cr.DescriptorSystem(np.eye(2), [0, 1], [-1, 0], 1, np.eye(2, k=1)), PR, True, False),
        (cr.DescriptorSystem(np.eye(2), [0, 1], [1, 0], 1, np.eye(2, k=1)), PR, False, False),
        (cr.DescriptorSystem(2j, 1, 1, 1j), PR, True, False),
        (cr.DescriptorSystem(2j, 1, 1 + 1e-20j, 1), PR, False, False),
        (scipy.signal.ZerosPolesGain([], [-1 + 2j], 1), PR, True, False),
    ],
)
def test_known_verdicts(sys, kind, passive, strict):
    model = exact(sys)
    assert (is_passive(model, kind), is_strictly_passive(model, kind)) == (passive, strict)


@pytest.mark.slow
def test_known_radii():
    qiu = cr.examples.qiu()
    assert has_radius(qiu, 0.39144430)
    assert has_radius(qiu.A, 0.08233958, changes_A=True)
    assert has_radius(s / (s + 1) ** 3, 3 * 3**0.5 / 2)
    assert has_radius(s / (s + 1) ** 3, 8 / 3, "real", 1e-15)
    assert has_radius((z**2 - 1.45 * z + 0.475) / (z**2 - z + 0.25), 1 / 1.3, "real")
    assert has_radius(ct.ss([], [], [], 2), 0.5, "real")
    assert Loop(exact(ct.ss(-1, 1, 0, 0))).radius_at_least(np.inf)
    assert not Loop(exact(1 / (s - 1))).radius_at_least(1e-300)
    grcar = sum(np.eye(50, k=k) for k in range(4)) - np.eye(50, k=-1)
    assert has_radius(-grcar, 4.655977e-7, changes_A=True)


def test_a_radius_that_is_a_float_is_met_exactly():
    for loop in (Loop(exact(1 / (s + 1) ** 3)), Loop(exact(-np.eye(3)), changes_A=True)):
        assert loop.radius_at_least(1.0)
        assert not loop.radius_at_least(np.nextafter(1.0, 2))


def test_regions():
    A = np.array([[-1.0, 1], [-1, -1]])  # normal, so the radius is the distance of −1 ± j
    for region, distance in [
        ([("halfplane", 0.25)], 0.75),
        ([("disc", 2.0, -1.0)], 1.0),
        ([("sector", 0.5)], (3**0.5 - 1) / 2),
        ([("disc", 1.25, -1.0), ("halfplane", 0.5)], 0.25),
    ]:
        assert has_radius(A, distance, digits=1e-14, region=region, changes_A=True)
        assert has_radius(ct.ss(A, np.eye(2), np.eye(2), 0), distance, digits=1e-14, region=region)


@pytest.mark.slow
def test_long_cascades():
    follower = ct.ss((s + 1) / (s**2 + s + 1))
    assert has_radius(cascade([follower] * 58), 2.146739e-10)
    assert is_passive(exact(cascade([follower] * 65) * (0.99 / 1.467889825**65)), BR)
    assert not is_passive(exact(cascade([follower] * 70) * (1.01 / 1.467889825**70)), BR)
    assert has_radius(cascade([ct.c2d(follower, 1e-3)] * 4) * (2 / 1.467889825**4), 0.5)
    sampled = section([0.1, -0.09], [1, -1.9, 0.91], 1)
    assert has_radius(cascade([sampled] * 28), 3.704422e-6, "real")


def test_filters():
    sos = scipy.signal.butter(12, 0.02, output="sos")
    assert has_radius(cascade([section(row[:3], row[3:], 1) for row in sos]) * 0.5, 2)

    def zpk(design, *arguments):
        return scipy.signal.ZerosPolesGain(*design(*arguments, output="zpk"), dt=1)

    assert has_radius(zpk(scipy.signal.butter, 13, 0.02), 1)
    assert has_radius(zpk(scipy.signal.ellip, 8, 1, 60, 0.02), 1.00354787, "real", 1e-8)
    chebyshev = exact(zpk(scipy.signal.cheby1, 20, 1, 0.2))
    assert margin_at_least(chebyshev, PR, -1)
    assert not margin_at_least(chebyshev, PR, -0.998)
    b, a = scipy.signal.cheby1(6, 1, 0.005)
    assert has_radius(ct.tf(2 * b, a, 1), 1 / 2.006, digits=0.01)


def test_a_real_radius_of_1e50():
    A = -2 * np.eye(40) + 1.9 * np.eye(40, k=-1) + 0.1 * np.eye(40, k=1)
    assert has_radius(ct.ss(A, np.eye(40)[:, -1:], np.eye(40)[:1], 0), 1.4915064e50, "real")


def rounded_lossless():
    for dt in (0.5, 1e-2, 1e-4):
        for free in (False, True):
            yield chain(3, 0, 0, free).sample(dt, "bilinear")
            yield scrambled(chain(4, 0, [0, 3], free).sample(dt, "bilinear"))
    for seed in range(3):
        yield scrambled(chain(5, 0, 4, free=True), seed)
        yield scrambled(chain(3, 0.1, [0, 1], free=True), seed)
        yield scrambled(ct.ss([[0, 1], [0, 0]], [[0], [1]], [[0, 1]], 0), seed)
    fast = scrambled(chain(4, 0, 1))
    yield ct.ss(fast.A * 1e10, fast.B * 1e10, fast.C * 1e-7, 0)
    yield ct.tf([1, 0], [1, 0.2, 1]).sample(0.05, "bilinear")


@pytest.mark.slow
@pytest.mark.parametrize("sys", list(rounded_lossless()))
def test_the_allowance_covers_rounding_and_no_more(sys):
    assert is_nearly_passive(exact(sys), PR, 1e-8)
    unit = np.eye(sys.ninputs)
    scattering = ct.ss(ct.feedback(ct.ss(sys), unit) * 2 - unit)
    if np.abs(ct.ss(sys).A).max() < 1e3:
        assert is_nearly_passive(exact(scattering), BR, 1e-8)
        assert not is_nearly_passive(exact(scattering * (1 + 1e-7)), BR, 1e-8)
    assert not is_nearly_passive(exact(-sys), PR, 1e-8)
    size = np.abs(sys(0.9j if sys.dt else 1j * np.abs(ct.ss(sys).A).max())).max()
    assert not is_nearly_passive(exact(ct.ss(sys) - 1e-2 * size * unit), PR, 1e-8)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("damping", [1e-3, 1e-6, 5e-8])
def test_the_shift_does_not_hide_a_lightly_damped_violation(damping, dt):
    def model(dip):
        notch = ct.ss(1 - dip * 2 * damping * 3 * s / (s**2 + 2 * damping * 3 * s + 9))
        sys = scrambled(chain(3, 0, 0, free=True) + notch)
        return exact(sys.sample(dt, "bilinear") if dt else sys)

    assert is_nearly_passive(model(0.9999), PR, 1e-8)
    assert not is_nearly_passive(model(1.0001), PR, 1e-8)


@pytest.mark.parametrize(
    "sys",
    [
        1 / (s - 1) + 1e9 / (s + 1e9) + 5,  # slow beside the other pole, but unstable
        s / (s**2 - 1e-6 * s + 1),
        (s + 1e-5) / (s**2 + 1),  # the residue is not real
        1 / s**2 + 1 / (s + 1),
        1 + 1 / (s + 1) - 1e-5 / s,
        5 + 50 * np.pi * 1e10 / (s + np.pi * 1e10) - 1.6e-12 * s,
        1 / s + 1e-3 * (s**2 - 1e-3 * s + 1) / (s + 1) ** 2 + 1e9 / (s + 1e9) * 1e-9,
        ct.ss(np.diag([-1, 1e-3]), [[1], [0]], [[1, 0]], 1),
    ],
)
def test_the_allowance_does_not_excuse(sys):
    assert not is_nearly_passive(exact(sys), PR, 1e-8)


def test_a_pole_within_the_allowance_counts_as_on_the_boundary():
    model = exact(s / (s**2 - 2e-10 * s + 1))
    assert is_nearly_passive(model, PR, 1e-8)
    assert not is_nearly_passive(model, PR, 1e-11)


@pytest.mark.parametrize("dt", [0, 0.1, 1e-4])
def test_a_weak_negative_residue_is_not_excused_beside_a_rigid_body(dt):
    def model(residue):
        sys = scrambled(chain(3, 0, 0, free=True) + ct.ss(1 + residue * s / (s**2 + 9)))
        return exact(sys.sample(dt, "bilinear") if dt else sys)

    # Fast sampling rounds away more of the model.
    weak = 1e-5 if dt != 1e-4 else 1e-2
    assert is_nearly_passive(model(weak), PR, 1e-8)
    assert not is_nearly_passive(model(-weak), PR, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 1])
def test_many_ports(dt):
    sys = stable(np.random.default_rng(0), 6, 6, 6, dt)
    assert has_radius(sys, 1 / peak_gain(sys, 5000))
    for kind in KINDS:
        assert is_strictly_passive(exact(with_margin(sys, kind, 0.01)), kind)
        assert not is_strictly_passive(exact(with_margin(sys, kind, -0.01)), kind)
    assert not is_passive(exact(-with_margin(sys, PR, 0.01)))
    # Six equal channels violate together, so the determinant never changes its sign.
    one = stable(np.random.default_rng(1), 2, 1, 1, dt)
    assert has_radius(ct.append(*[one] * 6), 1 / peak_gain(one, 5000))
