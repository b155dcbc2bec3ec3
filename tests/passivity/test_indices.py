import control as ct
import numpy as np
import oracles
import pytest
from builders import s, stable, with_margin
from pytest import approx

import control_radii as cr

INDICES = ["input", "output", "io", "relative"]


def pointwise(G, index):
    """The definitions, at each matrix of a stack; the relative index with its sign changed."""
    identity, star = np.eye(G.shape[1]), G.conj().swapaxes(1, 2)
    if index == "relative":
        return -oracles.gains((identity - G) @ np.linalg.inv(identity + G))
    weight = {"input": identity + 0 * G, "output": star @ G, "io": identity + star @ G}[index]
    return np.linalg.eigvals(np.linalg.solve(weight, (G + star) / 2)).real.min(axis=1)


@pytest.mark.parametrize(
    ("index", "value"), list(zip(INDICES, [0.025, 0.2583237, 0.0249844, 0.9512195], strict=True))
)
def test_known_values(index, value):
    assert float(cr.passivity_index(ct.tf([1, 1, 5, 0.1], [1, 2, 3, 4]), index)) == approx(
        value, abs=1e-7
    )


@pytest.mark.parametrize("index", INDICES)
@pytest.mark.parametrize("dt", [0, 0.2])
@pytest.mark.parametrize("band", [None, (0.4, 1.5)])
def test_against_a_sweep(index, dt, band):
    sys = with_margin(
        stable(np.random.default_rng(1), dt=dt), "positive_real", -0.2 if band else 0.1
    )
    result = cr.passivity_index(sys, index, band=band)
    omega = np.linspace(*band, 400) if band else np.r_[oracles.grid(sys), [1e9] * (not dt)]
    expected = -oracles.sweep(lambda w: -pointwise(oracles.response(sys, w), index), omega)
    sign = -1 if index == "relative" else 1
    assert sign * result.value == approx(expected, rel=1e-7)
    assert pointwise(oracles.response(sys, result.frequency), index)[0] == approx(
        expected, rel=1e-7
    )


def test_agrees_with_python_control():
    pytest.importorskip("cvxopt")
    sys = with_margin(stable(np.random.default_rng(4), 3), "positive_real", 0.3)
    assert cr.passivity_index(sys, "input").value == approx(ct.get_input_ff_index(sys), rel=1e-4)
    assert cr.passivity_index(sys, "output").value == approx(ct.get_output_fb_index(sys), rel=1e-4)


@pytest.mark.parametrize(
    ("sys", "values"),
    [
        (1 / (s + 1), (0, 1, 0, 1)),
        (1 / s, (0, 0, 0, 1)),
        (s + 1, (1, 0, 0, 1)),
        (ct.tf(2, 1), (2, 0.5, 0.4, 1 / 3)),
        (ct.tf(0, 1), (0, np.inf, 0, 1)),
        (1 / (s - 2), (-np.inf, -2, -0.5, np.inf)),
        ((1 - s) / (2 + s), (-1, -np.inf, -0.5, np.inf)),
    ],
)
def test_closed_forms(sys, values):
    assert [cr.passivity_index(sys, index).value for index in INDICES] == approx(values, abs=1e-9)


def test_band_avoids_poles():
    assert cr.passivity_index(1 / s**2, band=(2, 3)).value == approx(-0.25)
    assert cr.passivity_index(1 / s**2, band=(0, 3)).value == -np.inf
    assert cr.passivity_index(1 / (s + 1) ** 2, "output", band=(0, 2)).value == approx(-3)
