"""The polynomials of a formula, the proofs on a box, and `verify` on uncertain models."""

import itertools
import math
from dataclasses import replace

import control as ct
import numpy as np
import pytest
import uncertain_cases as cases
from flint import fmpq
from pytest import approx

import control_radii as cr
from control_radii.exact.parametric import bernstein, hulls
from control_radii.exact.parametric.evaluation import Evaluation
from control_radii.exact.parametric.ratios import Ring, member
from control_radii.exact.parametric.subdivision import Subdivision

s = ct.tf("s")
m, k = cr.Parameter("m", 2, percent=20), cr.Parameter("k", 10, percent=40)
P = 1 / (m * s**2 + 1.5 * s + k) / (0.05 * s + 1)
K = 8 + 20 / s + 5 * s / (0.01 * s + 1)
G = ct.ss([[-1, 2], [0, -3]], [[1, 0], [1, 2]], [[1, 1], [0, 1]], [[0.5, 0], [0, 2]])

FORMULAS = {
    "loop": lambda: cr.feedback(P * K),
    "shared": lambda: (L := P * K) / (1 + L),
    "partly shared": lambda: (A := k + 1 / (s + m)) * (B := m + 1 / (s + k)) / (A + B),
    "cancelled": lambda: P / (1 + P * K),
    "scalar times matrix": lambda: P * G + G * (1 / (s + m)) + 1 / (s + k),
    "matrix quotient": lambda: (L := G * np.diag([m, k])) / (np.eye(2) + L),
    "lft": lambda: cr.uncertain_lft(G, [m / k]),
    "channels": lambda: cr.feedback(G * k, np.eye(2) / m)[1:, :],
    "transfer matrix": lambda: cr.uncertain_tf([[[k], [1, m]]], [[[1, 0], [1, 1, 0]]]),
    "states": lambda: cr.uncertain_ss([[0, 1], [-k / m, -1 / m]], [[0], [1 / m]], np.eye(2), 0),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_polynomials_and_realization_are_the_same_model(name):
    T = FORMULAS[name]()
    values = {"m": 1.75, "k": 12.5}
    evaluation, member_ = Evaluation(T._data(), math.inf), T.at(**values)
    family, point = (
        evaluation.family(),
        [fmpq(*values[n].as_integer_ratio()) for n in evaluation.names],
    )

    def floats(factor):
        return [float(c) for c in member(factor.polynomial, point).coeffs()[::-1]]

    modes = np.ones(1)
    for factor, power in family.modes.items():
        for _ in range(power):
            modes = np.polymul(modes, floats(factor))
    assert modes / modes[0] == approx(np.poly(member_.A), rel=1e-9, abs=1e-9)
    for i, j in np.ndindex(family.shape):
        entry = family.G[i][j]
        parts = (np.polyval(floats(f), 0.7j) ** power for f, power in entry.powers.items())
        assert float(entry.constant) * math.prod(parts) == approx(
            member_(0.7j, squeeze=False)[i, j]
        )


def random_polynomial(rng, ring):
    shape = tuple(rng.integers(1, 4, 3))
    return ring.context.from_dict({i: int(rng.integers(-99, 99)) for i in np.ndindex(shape)})


@pytest.mark.parametrize("seed", range(4))
def test_bernstein_coefficients_give_the_polynomial_and_its_halves(seed):
    rng, ring = np.random.default_rng(seed), Ring(2, math.inf)
    p = random_polynomial(rng, ring) + ring.s * math.prod(ring.parameters) ** 2
    tensor = bernstein.Tensor([p, ring.zero + 1])
    box = [bernstein.interval(fmpq(a, 3), fmpq(b, 7)) for a, b in ((-2, 5), (1, 9), (-8, -1))]
    values, t = tensor.on(box), [fmpq(1, 3), fmpq(2, 5), fmpq(5, 6)]
    total = values
    for x, count in zip(t, tensor.shape, strict=True):
        basis = [math.comb(count - 1, i) * x**i * (1 - x) ** (count - 1 - i) for i in range(count)]
        total = np.tensordot(total, np.array(basis, dtype=object), (1, 0))
    point = [fmpq(a, b) + x * fmpq(c - a, b) for x, ((a, b), (c, _)) in zip(t, box, strict=True)]
    assert total[0] / total[1] == p(*point)
    for axis, shift, side in itertools.product(range(3), (0, 3, -2), (0, 1)):
        part = [bernstein.half(x, shift, side) if j == axis else x for j, x in enumerate(box)]
        direct, halved = tensor.on(part), bernstein.halves(values, axis + 1, shift)[side]
        assert halved[1].flat[0] > 0
        assert (direct * halved[1].flat[0] == halved * direct[1].flat[0]).all()


def run(polynomials, test):
    box = [bernstein.ray(fmpq(0), fmpq(1)), bernstein.interval(fmpq(1), fmpq(2))]
    proof = Subdivision(bernstein.Tensor(polynomials), test, box)
    while not (proof.is_proven or proof.is_false) and proof.work < 3e5:
        proof.step()
    return proof


@pytest.mark.parametrize("sign", [1, -1])
def test_a_dip_far_below_the_rounding_of_floats_is_decided(sign):
    ring = Ring(1, math.inf)
    x, (q,) = ring.s, ring.parameters
    proof = run([(3 * x - 1) ** 2 * q + sign * fmpq(1, 10**40)], hulls.Positive())
    assert (proof.is_proven, proof.is_false, proof.check()) == (sign > 0, sign < 0, sign > 0)


@pytest.mark.slow
def test_a_zero_inside_the_box_is_never_cleared():
    ring = Ring(1, math.inf)
    x, (q,) = ring.s, ring.parameters
    assert not run([3 * x - q, 3 * q - 4], hulls.Nonzero()).is_proven
    assert run([3 * x - q, 3 * q - 4 * x], hulls.Nonzero()).check()
    for level, holds in ((fmpq(999, 1000), True), (fmpq(1001, 1000), False)):
        assert run([q - x * x, x, level * x], hulls.Dominant()).is_proven == holds


RESULTS = {
    "stability": lambda: cr.stability_radius(cr.feedback(P * K)),
    "sector": lambda: cr.stability_radius(P, region=cr.Sector(0.05) & cr.Disc(30)),
    "performance": lambda: cr.performance_radius(cr.feedback(1, P * K), level=1.5),
    "passivity": lambda: cr.passivity_radius(cases.resonant_impedance()),
    "island": lambda: cr.stability_radius(cases.island()),
    "disk": lambda: cr.loop_margin(P.nominal * K),
    "sampled disk": lambda: cr.loop_margin(ct.c2d(ct.ss(2 / (s * (s + 1))), 0.05), skew=1),
    "uncertain disk": lambda: cr.loop_margin(P, K),
    "one of two disks": lambda: cr.loop_margin(G, np.eye(2)).loops[1],
    "gain": lambda: cr.worst_case_gain(cr.feedback(1, P * K)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_is_proven_and_a_forged_one_refuted(name):
    result = RESULTS[name]()
    assert cr.verify(result)
    nominal = result.worst and {e[0]: e[1] for e in result._problem["model"]["elements"]}
    for factor in (0.99, 1.01):
        forged = dict.fromkeys(("lower", "value", "upper"), factor * result.value)
        assert cr.verify(replace(result, **forged)).refuted
    # With no worst case to give it away, only the search over the box can.
    if name == "gain":
        unsafe = replace(result, lower=0.0, value=0.0, upper=0.999 * result.lower, exact=False)
    else:
        unsafe = replace(
            result, lower=1.001 * result.upper, value=math.inf, upper=math.inf, exact=False
        )
    assert cr.verify(replace(unsafe, worst=None, system=None)).refuted
    assert not nominal or cr.verify(replace(result, worst=nominal)).refuted


def test_a_worst_case_in_a_narrow_range_is_not_refuted_by_its_rounding():
    gain = (8 - 24e-9) * cr.Parameter("a", 1, plus_minus=1e-9)
    radius = cr.stability_radius(cr.feedback(gain / (s + 1) ** 3))
    assert radius.value == approx(3, rel=1e-6) and cr.verify(radius)


def test_a_worst_dynamics_is_put_into_the_formula():
    radius = cr.stability_radius(cases.pid_sensitivity())
    outcomes = [claim.outcome for claim in cr.verify(radius).claims]
    assert outcomes == ["proven"] * 4 + ["unchecked"]
    turned = radius.worst | {"delta": -radius.worst["delta"]}
    assert cr.verify(replace(radius, worst=turned)).refuted


@pytest.mark.parametrize("skew", [0, 1, -3])
def test_forged_gain_and_phase_margins_are_refuted(skew):
    margin = cr.loop_margin(2 / (s + 1) ** 3, skew=skew)
    low, high = margin.gain_margin
    assert cr.verify(margin) and cr.verify(replace(margin, phase_margin=margin.phase_margin / 2))
    assert cr.verify(replace(margin, phase_margin=1.001 * margin.phase_margin)).refuted
    for ends in ((low - 1e-3, high), (low, 1.001 * high)):
        assert cr.verify(replace(margin, gain_margin=ends)).refuted


def with_a_large_divisor():
    """A stable factor whose divisor, of 60 states, takes more work than `find_divisors` gets."""
    lags = ct.ss(-np.diag(np.arange(1.0, 61)), np.ones((60, 1)), np.full((1, 60), 1e-6), 0)
    return 1 / (1 + k * lags)


def test_the_search_for_divisors_says_when_its_work_runs_out():
    for T, is_complete in ((1 / (s + k), True), (with_a_large_divisor(), False)):
        evaluation = Evaluation((T * (m / m))._data(), 1e5)
        assert evaluation.find_divisors() == is_complete
        assert [x.polynomial for x in evaluation.divisors] == [evaluation.ring.parameters[1]]


@pytest.mark.parametrize(
    ("cancelled", "margin"),
    [
        (lambda: with_a_large_divisor() * (m / m), 5),  # undefined at m = 0
        (lambda: cr.feedback(1, m) * (1 + m) / (s + 1), 7.5),  # and at m = −1
    ],
)
def test_a_divisor_that_the_realization_cancels_ends_the_margin(cancelled, margin):
    T = cancelled() * (1 + cr.Dynamics("d"))  # so that only the scalings apply
    radius = cr.stability_radius(T)
    assert T.repeats["m"] == 0
    assert radius.lower <= margin == approx(radius.upper) and "zero" in radius.reason
