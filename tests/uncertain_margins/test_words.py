"""Sensitivities, the words of an open bracket, and the limits of size."""

import control as ct
import numpy as np
import pytest
import uncertain_cases as cases
from pytest import approx

import control_radii as cr

s = ct.tf("s")
a, b = (cr.Parameter(name, 2, percent=50) for name in "ab")


def test_tied_worst_cases_divide_the_sensitivity():
    column = cr.stability_radius(cases.distillation())
    assert column.sensitivity == approx({"d1": 0.5, "d2": 0.5}, abs=1e-3)
    pair = ct.append(*(cr.feedback(gain / (s + 1) ** 3) for gain in (a, b)))
    for question in (cr.stability_radius, cr.worst_case_gain):
        assert question(pair).sensitivity == approx({"a": 0.5, "b": 0.5}, abs=1e-3)
    wider = cr.Parameter("b", 2, percent=51)
    apart = cr.stability_radius(1 / (s + a) / (s + wider))
    assert apart.sensitivity == approx({"a": 0, "b": 1})


def test_sensitivities_are_the_slopes_of_the_margin():
    def margin(percent):
        gain, lag = cr.Parameter("gain", 4, percent=percent), cr.Parameter("lag", 0.5, percent=20)
        return cr.stability_radius(cr.feedback(gain / (s * (lag * s + 1) * (0.2 * s + 1))))

    before, after = margin(30), margin(30.03)
    assert before.sensitivity["gain"] == approx((1 - after.value / before.value) / 1e-3, rel=0.01)


def test_a_worst_dynamics_prints_its_size_and_phase():
    radius = cr.stability_radius(cases.pid_sensitivity())
    phase = np.degrees(np.angle(radius.worst["delta"](radius.point)))
    assert f"delta of gain 1.599 and phase {phase:.1f} degrees" in repr(radius)


def four_scalars():
    gamma, beta = 3 + 3**0.5, 3**0.5 - 1
    x, y, d = (2 / gamma) ** 0.5, gamma**-0.5, -((beta / gamma) ** 0.5)
    f = (1 + 1j) / (gamma * beta) ** 0.5
    U = np.array([[x, 0], [y, y], [y, 1j * y], [d, f]])
    M = U @ np.array([[0, x], [y, -y], [y, -1j * y], [-1j * f, -d]]).conj().T
    mode = 0.01 / (s**2 + 0.01 * s + 1)  # −j at 1 rad/s
    G = ct.ss(mode * s) * M.real - ct.ss(mode) * M.imag
    return cr.uncertain_lft(G, [cr.Dynamics(f"d{k}") for k in range(4)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda: cr.stability_radius(cases.quartic(), effort=1e-3), "a larger `effort`"),
        (lambda: cr.stability_radius(four_scalars()), "merge some into one matrix block"),
        (lambda: cr.passivity_radius(1 / (s + 1) + (a - 2)), "on the very edge"),
        (lambda: cr.passivity_radius(np.array([[1, a - 2], [0, 1]]) * (1 / s)), "on the very edge"),
        (lambda: cr.passivity_radius((1 + 0.1 * cr.Dynamics("d")) / (s + 1)), "add the losses"),
        (lambda: cr.stability_radius(1 / (s + 1 + a**2)), "far beyond the ranges"),
    ],
)
def test_an_open_bracket_says_why(ask, words):
    result = ask()
    assert not result.exact and words in result.reason and not cr.verify(result).refuted


def springs(count):
    stiffness = [cr.Parameter(f"k{j}", 1, percent=10) for j in range(count)]
    return cr.uncertain_ss(-np.diag(stiffness), np.ones((count, 1)), np.ones((1, count)), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: 1 / (s + a**5000), "5000 or more factors"),
        (lambda: ((a * s + 1) ** 30) ** 3, "90 or more factors"),
        (lambda: springs(300), "limit is 100"),
        (lambda: a * ct.ss(-np.eye(1001), np.ones((1001, 1)), np.ones((1, 1001)), 0), "states"),
        (
            lambda: cr.stability_radius(cr.feedback(cr.Dynamics("d", 201, 201), np.eye(201))),
            "channels",
        ),
    ],
)
def test_a_model_that_is_too_large_is_refused(build, words):
    with pytest.raises(ValueError, match=f"too large.*{words}"):
        build()
