import control as ct
import numpy as np
import oracles
import pytest
import scipy.linalg
from builders import (
    KINDS,
    REFERENCE,
    build,
    kind_of,
    needs_models,
    port_hamiltonian,
    real_model,
    s,
    stable,
    transformed,
    with_margin,
    with_mass,
)
from pytest import approx

import control_radii as cr

z = ct.tf("z")
INF = np.inf


@pytest.mark.parametrize(
    "sys",
    [
        1 / s,
        s / (s * s + 1),
        1 / (s + 1),
        s + 1,
        s / (s + 1),
        1 + 1 / s,
        (s * s + 2) / (s * (s * s + 3)),
        (s * s + 1) / (s * s + s + 1),
        (s + 1) / (s * s + s + 1),
        (z + 1) / (z - 1),
        (z - 1) / (z + 1),
        (z * z - 1) / (z * z + 1),
        (z + 1) / z,
        ct.ss([[0, 1], [0, 0]], [[0], [1]], [[0, 1]], 0),
        ct.combine_tf([[1 / s, 1 / s + 1], [1 / s - 1, 1 / s + s]]),
        ct.combine_tf([[1 / (s + 1), 1 / (s + 1)], [1 / (s + 1), 1 / (s + 1)]]),
        cr.examples.mass_spring_chain(6, damping=0),
    ],
)
def test_passive_but_not_strictly(sys):
    report = cr.check_passivity(sys)
    assert (report.passive, report.strict, report.bands) == (True, False, [])
    assert report.margin >= 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sys", "bands", "words"),
    [
        (1 / s**2, [(0, INF)], "not simple"),
        (-1 / s, [], "negative"),
        (1 / (s * s + 1), [(1, INF)], "not real"),
        (-1 / (s - 1), [], "unstable"),
        (1 / (s + 1) ** 2, [(1, INF)], "negative eigenvalue"),
        (1e-9 / (s + 1) ** 2, [(1, INF)], "negative eigenvalue"),
        (1 / s - 1e-9, [(0, INF)], "negative eigenvalue"),
        (1 - s, [], "at infinity"),
        (s * s + 4, [(2, INF)], "s^2"),
        (z + 0, [(np.pi / 2, np.pi)], "not causal"),
        (1 / (z - 1), [(0, np.pi)], "negative eigenvalue"),
        ((1 - z) / (z + 1), [], "negative"),
        (1 / (z + 1) ** 2, [(np.pi / 2, np.pi)], "not simple"),
        ((z - 1) / (z + 1) + 1 / (z - 0.5), [(np.pi / 3, np.pi)], "negative eigenvalue"),
        (
            (z * z + 1) / (z * z - 1) + 1 / z + 0.999999,
            [(np.arccos(-0.999999), np.pi)],
            "negative eigenvalue",
        ),
        (-1 / (s * s + 1) ** 2, [(0, INF)], "pole at"),
        (s / (s * s + 1) ** 2, [], "pole at"),
        (ct.combine_tf([[1 / s, 2 / s], [2 / s, 1 / s]]), [], "not positive semidefinite"),
        (ct.combine_tf([[1 / s, 0.1 / s], [0 / s, 1 / s]]), [(0, INF)], "not Hermitian"),
        (ct.ss([[-1, 0], [0, 1]], [[1], [0]], [[1, 0]], 1), [], "unstable"),
        (1 / (s + 1e-12) - 1e-3, [(np.sqrt(1e-9), INF)], "negative eigenvalue"),
        (ct.ss(1 / (s + 1)) + ct.ss(1e6 / (s + 1e6)) + ct.ss(-1e-6 / s), [], "negative"),
    ],
)
def test_not_passive(sys, bands, words):
    report = cr.check_passivity(sys)
    assert not report
    assert report.margin < 0
    assert np.array(report.bands) == approx(np.array(bands), rel=1e-7)
    assert words in report.reason


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("power", [2, 3, 4])
@pytest.mark.parametrize("factor", [s * s + 1, z - 1, z + 1, z * z - 1, z * z + z + 1])
def test_multiple_poles_that_rounding_scatters(factor, power, kind):
    sys = 1 / factor**power
    report = cr.check_passivity(sys, kind=kind)
    assert not report
    omega = np.linspace(0.013, 3.1, 200)
    points = oracles.boundary_points(sys, omega)
    clear = np.abs(factor(points)) > 0.1
    violated = oracles.margins(sys(points[clear])[:, None, None], kind) < 0
    listed = [any(low <= w <= high for low, high in report.bands) for w in omega[clear]]
    assert listed == violated.tolist()


@pytest.mark.parametrize(
    ("sys", "passive", "strict"),
    [
        (ct.tf(0, 1), True, True),
        (ct.tf(1, 1), True, False),
        (ct.tf(-1, 1), True, False),
        ((s - 1) / (s + 1), True, False),
        (1 / z**3, True, False),
        ((1 + 1e-10) * (s - 1) / (s + 1), False, False),
        (0.1 / s, False, False),
        (0.1 * s, False, False),
        (0.1 / (s - 1), False, False),
    ],
)
def test_bounded_real(sys, passive, strict):
    report = cr.check_passivity(sys, kind="bounded_real")
    assert (report.passive, report.strict) == (passive, strict)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("relative_margin", [-1e-6, 1e-6])
def test_cascade_with_states_in_wild_units(seed, relative_margin):
    rng = np.random.default_rng(seed)
    A, d = np.eye(8, k=1) - np.eye(8), 10 ** rng.uniform(-9, 9, 8)
    sys = with_margin(
        build(A, rng.normal(size=8), rng.normal(size=8), 0), KINDS[0], relative_margin
    )
    report = cr.check_passivity(build(A * d[:, None] / d, sys.B * d[:, None], sys.C / d, sys.D))
    assert report.margin == approx(oracles.least_margin(sys), rel=1e-5)
    assert report.passive == (oracles.least_margin(sys) > 0)


def test_known_band():
    report = cr.check_passivity(cr.examples.grivet_talocia(), kind="bounded_real")
    assert report.margin == approx(1 - 1.0371566, abs=1e-7)
    assert report.bands == [approx((0.866025, 1.190238), abs=1e-6)]


def test_narrow_band_is_found():
    report = cr.check_passivity(1 - 2.002e-6 * s / (s * s + 2e-6 * s + 1))
    assert report.margin == approx(-1e-3, rel=1e-6)
    assert np.ptp(report.bands) == approx(2e-6 * 1e-3**0.5, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_singular_and_lossless_models_and_their_spoilt_twins(seed):
    rng = np.random.default_rng(seed)
    sys = port_hamiltonian(
        rng, rng.integers(1, 12), 3, [0, 1, 2, None][seed % 4], seed % 3 + 1, seed % 5 == 0
    )
    A, B, C, D = oracles.matrices(sys)
    K = np.linalg.inv(np.eye(3) + D)
    scattering = build(A - B @ K @ C, B @ K, 2 * K @ C, np.eye(3) - 2 * K)
    for model, kind in ((sys, KINDS[0]), (with_mass(sys, rng), KINDS[0]), (scattering, KINDS[1])):
        report = cr.check_passivity(model, kind=kind)
        assert (report.passive, report.strict) == (True, False)
    assert not cr.is_passive(build(A, B, C, D - 1e-9 * np.eye(3)))
    if seed % 3:  # with two ports that D leaves no margin on, CB must be Hermitian there
        assert not cr.is_passive(build(A, B, C + 1e-5 * np.roll(C, 1, axis=0), D))
    A, B, C, D = oracles.matrices(scattering)
    assert not cr.is_passive(build(A, B, C * (1 + 1e-9), D * (1 + 1e-9)), kind=KINDS[1])


def test_repeated_lossless_poles_in_scrambled_states():
    rng = np.random.default_rng(0)
    A, B = np.kron(np.eye(2), [[0, 1], [-1, 0]]), rng.normal(size=(4, 2))
    assert cr.is_passive(transformed(ct.ss(A, B, B.T, 0), rng))
    assert not cr.is_passive(transformed(ct.ss(A + np.eye(4, k=2), B, B.T, 0), rng))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("relative_margin", [-0.05, 0.05])
def test_agrees_with_the_matrix_inequality(kind, relative_margin):
    cp = pytest.importorskip("cvxpy")

    sys = with_margin(stable(np.random.default_rng(2), dt=1), kind, relative_margin)
    X = cp.Variable((4, 4), PSD=True)
    problem = cp.Problem(
        cp.Minimize(0), [oracles.kyp_constraint(*oracles.matrices(sys), X, kind, True)]
    )
    problem.solve(solver="CLARABEL")
    assert cr.is_passive(sys, kind=kind) == (problem.status == "optimal") == (relative_margin > 0)


def test_singular_mass_matrix():
    # An inductor and a resistor in series with R ∥ C, as modified nodal analysis writes it.
    E = scipy.linalg.block_diag(1.0, np.eye(2, k=-1))
    sys = cr.DescriptorSystem(np.diag([-1.0, 1, 1]), [1, -1, 0], [1, 0, 2], 0.5, E)
    assert sys(1j).item() == approx(1 / (1 + 1j) + 2j + 0.5)
    assert cr.check_passivity(sys).margin == approx(0.5)
    assert not cr.is_passive(cr.DescriptorSystem(sys.A, sys.B, [1, 0, -2], 0.5, E))


@pytest.mark.slow
def test_sparse_reports_say_what_was_searched():
    ladder = cr.examples.rlc_ladder(1000, R=1.0, G=1.0, sparse=True)
    report = cr.check_passivity(ladder)
    assert (report.passive, report.proven, report.exact) == (True, True, False)
    assert "points" in report.searched
    unproven = cr.DescriptorSystem(ladder.A, ladder.B, 5 * ladder.C, ladder.D, ladder.E)
    assert str(cr.check_passivity(unproven)).startswith("No violation found")
    with pytest.warns(UserWarning, match="not certified"):
        assert cr.is_passive(unproven)
    bad = cr.DescriptorSystem(ladder.A, ladder.B, -ladder.C, ladder.D, ladder.E)
    report = cr.check_passivity(bad)
    assert report.margin == approx(bad(1j * report.frequency).real.item())
    assert not report.passive


@pytest.mark.slow
@needs_models
@pytest.mark.parametrize("name", [name for name in REFERENCE if name.startswith("vf")])
def test_reference_values(name):
    report, row = cr.check_passivity(real_model(name), kind=kind_of(name)), REFERENCE[name]
    assert not report.passive
    if "peak_gain" in row:
        assert 1 - report.margin == approx(row["peak_gain"], rel=1e-7)
    else:
        assert report.margin == approx(row["min_real_part"], rel=2e-7)


@pytest.mark.slow
@needs_models
@pytest.mark.parametrize("name", ["ph_poro320", "ph_lf10_beam", "slicot_mna1"])
def test_passive_real_models(name):
    sys = real_model(name)
    assert cr.is_passive(sys)
    lowered = cr.DescriptorSystem(sys.A, sys.B, sys.C, sys.D - 1e-6 * np.eye(len(sys.D)), sys.E)
    assert not cr.is_passive(lowered)
    assert cr.nearest_passive(sys).distance == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_foster_forms_as_transfer_functions(seed):
    """Sums of passive branches, many of them lossless, over six decades and in any units."""
    rng = np.random.default_rng(seed)
    unit = 10 ** rng.uniform(-6, 9)
    sys = unit / s * (seed % 2) + s / unit * (seed % 3 == 0)
    for w in unit * 10 ** rng.uniform(-3, 3, 3):
        branches = [w * s / (s * s + w * w), s / (s + w), w * s / (s * s + 0.01 * w * s + w * w)]
        sys = sys + rng.uniform(0.1, 10) * branches[rng.integers(3)]
    assert cr.is_passive(sys)
    assert cr.is_passive(1 / sys)
    # Every branch has zero resistance at DC.
    assert not cr.is_passive(sys - 1e-7)
