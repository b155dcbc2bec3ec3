"""Verdicts and indices where scales differ widely, or where algebraic equations hide states."""

from fractions import Fraction

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.signal as signal
from builders import s
from pytest import approx

import control_radii as cr


@pytest.mark.parametrize(
    ("sys", "kind"),
    [
        (50 - 0.01 / s + 50e10 / (s + 1e10), "positive_real"),
        (1 - 1e-9 * s / (s * s + 1) + 1e6 / (s + 1e6), "positive_real"),
        (0.5e9 / (s + 1e9) + 1e-9 * s / (s * s + 1), "bounded_real"),
        (1e-6 * s - 2e-9 + 1 / (1e-9 * s + 1e9), "positive_real"),
    ],
)
def test_a_fast_pole_does_not_excuse_a_weak_fault(sys, kind):
    report = cr.check_passivity(sys, kind=kind)
    assert (report.passive, report.proven) == (False, True)
    assert not cr.verify(report).refuted


def masses_on_rods(masses, k):
    """Each on its own spring and damper, and held at the same position by constraint forces."""
    n = len(masses)
    rods, identity = np.eye(n - 1, n) - np.eye(n - 1, n, k=1), np.eye(n)
    A = np.block(
        [
            [0 * identity, identity, 0 * rods.T],
            [-k * identity, -identity, rods.T],
            [rods, 0 * rods, np.zeros((n - 1, n - 1))],
        ]
    )
    E = scipy.linalg.block_diag(identity, np.diag(masses), np.zeros((n - 1, n - 1)))
    B = np.eye(3 * n - 1)[:, [n]]
    return cr.DescriptorSystem(A, B, B.T, 0, E)


@pytest.mark.slow
@pytest.mark.parametrize("masses", [(1, 2), (1, 2, 3), (0.3, 7.1, 0.02, 1.5)])
@pytest.mark.parametrize("k", [1, 100, 1e3, 1e6, 3.7e8])
def test_constrained_mechanics(masses, k):
    sys = masses_on_rods(masses, k)
    assert cr.check_passivity(sys).passive
    radius = cr.stability_radius(sys)
    assert (radius.value, radius.exact) == (approx(len(masses)), True)
    assert cr.verify(radius)


def test_a_fast_pole_beside_a_constraint_is_not_taken_for_one():
    sys = masses_on_rods((1, 2), 1e3)
    A, E = scipy.linalg.block_diag(sys.A, 1.0), scipy.linalg.block_diag(sys.E, 1e-9)
    A[5, 0] = 1
    assert not cr.is_passive(cr.DescriptorSystem(A, np.r_[sys.B, [[0]]], np.c_[sys.C, 0], 0, E))


@pytest.mark.slow
@pytest.mark.parametrize("R", [5, 50])
@pytest.mark.parametrize(("L", "C"), [(1e-9, 1e-12), (1e-8, 1e-12), (1e3, 1e-18), (1, 1)])
def test_indices_of_a_series_circuit(R, L, C):
    sys = ct.tf([L * C, R * C, 1], [C, 0])
    found = [cr.passivity_index(sys, name).value for name in ("output", "io", "relative")]
    assert found == approx([0, 0, 1], abs=1e-10)
    assert min(found[:2]) >= 0


@pytest.mark.slow
@pytest.mark.parametrize(("order", "edge"), [(8, 0.02), (6, 0.02), (8, 0.1)])
def test_output_index_of_an_ill_conditioned_filter(order, edge):

    b, a = signal.cheby1(order, 1, edge)

    def real_part_of_inverse(frequency):
        t = Fraction(np.tan(frequency / 2))
        x, y, parts = (1 - t * t) / (1 + t * t), 2 * t / (1 + t * t), []
        for coefficients in (a, b):
            real = imag = Fraction(0)
            for c in coefficients:
                real, imag = real * x - imag * y + Fraction(c), real * y + imag * x
            parts.append(complex(real, imag))
        return (parts[0] / parts[1]).real

    index = cr.passivity_index(ct.tf(b, a, 1), "output", band=(0.01, 0.05))
    assert index.value == approx(real_part_of_inverse(index.frequency), rel=1e-8)
    assert index.value <= min(map(real_part_of_inverse, np.linspace(0.01, 0.05, 60))) + 1e-8


def test_a_weak_port_is_not_an_idle_one():
    sys = ct.ss(-np.eye(2), np.eye(2), np.diag([1e7, -1e-7]), 0)
    assert cr.passivity_index(sys, "output").value <= -1e7 * (1 - 1e-8)


@pytest.mark.parametrize("damping", [1e-7, 1e-9, 1e-11])
def test_real_radius_of_a_very_sharp_resonance(damping):
    radius = cr.stability_radius(s / (s * s + damping * s + 1), field="real")
    assert radius.lower <= damping <= radius.upper * (1 + 1e-14)


def test_the_slow_pole_of_a_stiff_section_is_not_lost():
    sys = ct.ss([[0, 1], [-1e12, -1e15]], [[0], [1e12]], [[1, 0]], 0)
    radius = cr.stability_radius(sys)
    assert (radius.value, radius.exact) == (approx(1), True)
    assert cr.is_passive(sys * 0.99, kind="bounded_real")


@pytest.mark.parametrize("kind", ["positive_real", "bounded_real"])
@pytest.mark.parametrize("angle", [0.3, 0.7, 1.1])
def test_a_faint_pole_that_may_be_stable_proves_nothing(kind, angle):
    """0.6 − 0.1δ/(s + δ) + 0.1/(s + 1), with δ a few units of rounding."""
    Q = scipy.linalg.expm([[0, angle], [-angle, 0]])
    root = np.array([[1e-15**0.5], [1]])
    sys = ct.ss(Q @ np.diag([-1e-15, -1]) @ Q.T, Q @ root, 0.1 * root.T * [-1, 1] @ Q.T, 0.6)
    assert not cr.verify(cr.check_passivity(sys, kind=kind)).refuted
