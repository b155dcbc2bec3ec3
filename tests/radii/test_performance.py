import control as ct
import numpy as np
import oracles
import pytest
from builders import FIELDS, normal, stable
from evidence import at_critical_point, check_bracket
from pytest import approx

import control_radii as cr

HU_QIU = cr.examples.hu_qiu()


def plant(seed, nu, ny):
    sys = stable(np.random.default_rng(seed), 4, 2 + ny, 1 + nu, dt=0.5 * (seed % 2))
    return sys, 1.5 * oracles.peak_gain(sys[:2, :1])


def closed_gain(sys, delta):
    omega = oracles.grid(sys, 300)
    omega = np.unique(np.r_[omega, -omega, 1e9 * (not sys.dt)])
    return oracles.sweep(
        lambda w: oracles.gains(oracles.lower_lft(oracles.response(sys, w), delta)), omega
    )


def neighbours(rng, delta, size, count=12):
    for spread in np.geomspace(0.01, 3, count):
        trial = delta + spread * size * normal(rng, *delta.shape, is_complex=np.iscomplexobj(delta))
        yield trial * size / oracles.norm2(trial)


@pytest.mark.parametrize(
    ("field", "stability", "value", "frequency"),
    [("complex", 0.5006137, 0.1331433, 10.0142), ("real", 1.0431788, 0.3583333, 10.2235)],
)
def test_hu_qiu_example(field, stability, value, frequency):
    assert cr.stability_radius(HU_QIU[2:, 3:], field=field).value == approx(stability, abs=1e-7)
    radius = cr.performance_radius(HU_QIU, 3, 3, field=field)
    assert (radius.value, radius.frequency) == (
        approx(value, abs=1e-7),
        approx(frequency, abs=1e-4),
    )
    assert radius.exact
    assert "gain bound goes first" in radius.reason
    assert oracles.peak_gain(radius.system) == approx(1, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(
    ("seed", "nu", "ny"), [(0, 1, 1), (1, 1, 1), (2, 2, 1), (3, 1, 3), (4, 2, 2), (5, 3, 2)]
)
def test_radius_is_attained_and_nothing_smaller_harms(field, seed, nu, ny):
    sys, level = plant(seed, nu, ny)
    radius = cr.performance_radius(sys, nu, ny, level=level, field=field)
    check_bracket(radius, field=field)
    assert radius.exact if field == "complex" else radius.lower >= 0.95 * radius.value
    closed = oracles.lower_lft(at_critical_point(sys, radius)[None], radius.perturbation)
    assert oracles.gains(closed)[0] == approx(level, rel=1e-7)
    for trial in neighbours(np.random.default_rng(seed), radius.perturbation, radius.lower):
        assert closed_gain(sys, trial) <= level * (1 + 1e-9)
    assert radius.value >= cr.performance_radius(sys, nu, ny, level=level).lower
    if field == "real":
        expected = sys.lft(ct.ss([], [], [], radius.perturbation), nu, ny)
        assert radius.system(1.5 + 1j) == approx(expected(1.5 + 1j))


@pytest.mark.slow
@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(("seed", "nu", "ny"), [(0, 1, 1), (3, 1, 3), (4, 2, 2)])
def test_worst_case_gain_inverts_the_radius(field, seed, nu, ny):
    sys, level = plant(seed, nu, ny)
    size = cr.performance_radius(sys, nu, ny, level=level, field=field).value
    worst = cr.worst_case_gain(sys, nu, ny, size=size, field=field)
    assert worst.lower == worst.value == approx(level, rel=1e-6)
    assert worst.value <= worst.upper <= worst.value * (1 + 1e-6)
    assert oracles.norm2(worst.perturbation) <= size * (1 + 1e-12)
    assert closed_gain(sys, worst.perturbation) == approx(worst.value, rel=1e-7)
    assert oracles.peak_gain(worst.system) == approx(worst.value, rel=1e-6)
    for trial in neighbours(np.random.default_rng(seed), worst.perturbation, size):
        assert closed_gain(sys, trial) <= worst.upper * (1 + 1e-9)


@pytest.mark.parametrize("field", FIELDS)
def test_stability_goes_first_where_the_channels_are_apart(field):
    sys = ct.append(ct.ss(-1, 1, 0.5, 0), ct.ss(-2, 1, 1, 0))
    radius = cr.performance_radius(sys, 1, 1, field=field)
    assert (radius.value, radius.exact) == (approx(2), True)
    assert "stability goes first" in radius.reason
    assert cr.worst_case_gain(sys, 1, 1, size=1.9, field=field).upper == approx(0.5)
    worst = cr.worst_case_gain(sys, 1, 1, size=2.1, field=field)
    assert worst.value == worst.lower == np.inf
    assert oracles.depth(worst.system) == approx(0, abs=1e-10)


@pytest.mark.parametrize("field", FIELDS)
def test_edge_cases(field):
    assert "nominal gain" in cr.performance_radius(HU_QIU, 3, 3, level=0.1, field=field).reason
    unstable = ct.ss(1, [[1, 1]], [[1], [1]], 0)
    assert cr.performance_radius(unstable, 1, 1, field=field).value == 0
    assert cr.worst_case_gain(unstable, 1, 1, field=field).value == np.inf
    deaf = ct.ss(-1, [[0.5, 0]], [[1], [1]], 0)
    assert cr.performance_radius(deaf, 1, 1, field=field).lower == np.inf
    assert cr.worst_case_gain(deaf, 1, 1, field=field).upper == approx(0.5)
    static = ct.ss([], [], [], [[0, 2], [1, 0]])
    assert cr.performance_radius(static, 1, 1, field=field).value == approx(0.5)
    assert cr.worst_case_gain(static, 1, 1, size=3, field=field).value == approx(6)
    assert cr.worst_case_gain(static, 1, 1, size=0, field=field).value == 0


def test_bracket_where_the_real_bound_is_not_attained():
    rng = np.random.default_rng(0)
    for _ in range(400):
        G = normal(rng, 4, 4, is_complex=True)
        G[:2, :2] *= 0.8 / oracles.norm2(G[:2, :2])
        sys = cr.DescriptorSystem([], [], [], G)
        radius = cr.performance_radius(sys, 2, 2, field="real")
        assert oracles.gains(oracles.lower_lft(G[None], radius.perturbation))[0] == approx(1)
        if radius.lower < 0.999 * radius.value:
            break
    assert not radius.exact
    assert "between" in str(radius)
    assert radius.lower >= cr.performance_radius(sys, 2, 2).lower
