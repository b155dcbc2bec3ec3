"""Results as numbers, as plain data, as text and as systems."""

import ast
import dataclasses
import json
from pathlib import Path

import control as ct
import numpy as np
import pytest
from builders import s
from pytest import approx

import control_radii as cr
from control_radii.results import ascii_text

F1 = cr.examples.grivet_talocia()
ACTIVE = ct.ss(1 / (s + 1) - 0.8 / (s + 2) - 0.3 / (s + 0.2) + 0.1)
NUMBERS = {
    "radius": (lambda: cr.stability_radius(4 / (s + 1)), "value"),
    "zero": (lambda: cr.stability_radius(1 / (s - 1)), "value"),
    "infinite": (lambda: cr.stability_radius(ct.ss(-1, 1, 0, 0)), "value"),
    "gain": (lambda: cr.worst_case_gain(cr.examples.hu_qiu(), 3, 3, size=0.0), "value"),
    "index": (lambda: cr.passivity_index(F1, "relative"), "value"),
    "repair": (lambda: cr.nearest_stable(np.array([[1.0, 2], [0, -1]])), "distance"),
}


@pytest.mark.parametrize("name", NUMBERS)
def test_a_result_compares_and_formats_like_its_value(name):
    make, field = NUMBERS[name]
    result = make()
    value = getattr(result, field)
    for other in (-1, 0, value, np.float64(value), 0.3, np.inf):
        found = result < other, result <= other, result == other, result != other, other < result
        assert found == (
            value < other,
            value <= other,
            value == other,
            value != other,
            other < value,
        )
    assert (result > np.array([-1, np.inf])).tolist() == [True, False]
    assert (result != np.array([-1, value])).tolist() == [True, False]
    assert (f"{result:8.3f}", round(result, 2)) == (f"{value:8.3f}", round(value, 2))
    assert result == approx(value) and {value: "found"}[result] == "found"


def test_results_sort_and_stay_distinct():
    large, small, equal = (cr.stability_radius(k / (s + 1)) for k in (1, 2, 2))
    assert min(large, small) is small and small <= equal <= small
    assert small != equal and len({small, equal, small}) == 2 and [small, equal].index(equal) == 1
    assert f"{small}" == str(small) and small not in (None, "0.5")
    assert cr.stability_radius(1 / (s - 1))  # as any object, so `if result:` is no test of it
    assert [cr.check_passivity(k / (s + 1)) for k in (1, -1)] == [True, False]


@pytest.mark.parametrize("name", NUMBERS)
def test_plain_data_and_plain_text(name):
    make, field = NUMBERS[name]
    result = make()
    assert json.loads(json.dumps(result.to_dict()))[field] == getattr(result, field)
    assert not {"system", "perturbation", "_problem", "schur"} & set(result.to_dict())
    assert str(result).isascii() and "\\" not in str(result) and str(result.to_dict()).isascii()


def test_fields_become_plain_by_their_type():
    @dataclasses.dataclass(frozen=True, eq=False, repr=False)
    class Rich(cr.Index):
        extra: object = None

    inner = cr.Index(1.0, 2.0)
    extra = {"k": np.float64(7), "d": F1, "pair": (np.int64(1), 2j), "loops": [inner]}
    plain = Rich(np.float64(1), 0.0, extra=extra).to_dict()
    assert plain["extra"] == {"k": 7, "pair": (1, (0, 2)), "loops": [inner.to_dict()]}
    assert type(plain["value"]) is type(plain["extra"]["k"]) is float
    report = cr.check_passivity(ACTIVE)
    assert report.to_dict()["bands"] == report.bands and report.to_dict()["passive"] is False


def test_greek_is_spelled_out_in_text_and_kept_in_html():
    radius = cr.stability_radius(F1)
    assert "u = Delta y" in str(radius) and "u = Δy" in radius._repr_html_()
    assert str(cr.pseudospectrum_response(F1, points=10)).isascii()
    assert ascii_text("‖E⁻¹ΔA‖ ≤ 2τ(I − λμ)") == "||E^-1 Delta A|| <= 2 tau(I - lambda mu)"
    assert str(cr.stability_radius([[-1.0]]).verify()).isascii()


@pytest.mark.slow
def test_errors_and_warnings_are_written_in_ascii():
    offending = [
        f"{path.name}:{text.lineno}"
        for path in Path(cr.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Raise)
        or (isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "warn")
        for text in ast.walk(node)
        if isinstance(text, ast.Constant) and not str(text.value).isascii()
    ]
    assert offending == []


def test_a_repair_goes_wherever_a_system_does(tmp_path):
    repair = cr.nearest_passive(ACTIVE)
    for function in (cr.stability_radius, cr.passivity_index, cr.nearest_stable):
        assert float(function(repair)) == float(function(repair.system))
    assert cr.is_passive(repair) and cr.sweep(cr.is_passive, [repair]) == [True]
    assert cr.to_ph(repair)(1j) == approx(repair.system(1j), rel=1e-6)
    cr.passivity_plot([ACTIVE, repair])
    cr.save(repair, tmp_path / "model.npz")
    assert np.array_equal(cr.load(tmp_path / "model.npz").C, repair.system.C)


def test_a_repaired_matrix_keeps_its_time_base():
    repair = cr.nearest_stable([[-2.0]], dt=True, margin=0.1)
    assert cr.stability_radius(repair).value == approx(0.1)


def named(seed, dt):
    rng = np.random.default_rng(seed)
    A = np.array([[-0.1, 2, 0], [-2, -0.1, 1], [0, 0, -1]])
    sys = ct.ss(A, rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), 0)
    sys = ct.sample_system(sys, dt) if dt else sys
    return ct.ss(sys, inputs=["w", "a", "b"], outputs=["z", "c"])


@pytest.mark.parametrize("dt", [0, 0.2])
def test_the_all_pass_destabilizes_the_loop(dt):
    sys = named(1, dt)
    radius = cr.stability_radius(sys)
    delta = radius.allpass()
    assert delta.dt == dt and delta.nstates and ct.linfnorm(delta)[0] == approx(radius.value)
    assert all(abs(delta.poles()) < 1 if dt else delta.poles().real < 0)
    assert (delta.input_labels, delta.output_labels) == (sys.output_labels, sys.input_labels)
    for loop in (ct.feedback(sys, delta, sign=1), radius.system):
        assert abs(loop.poles() - radius.point).min() < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0, 0.2])
def test_the_all_pass_attains_the_worst_gain(dt):
    sys = named(2, dt)
    gain = cr.worst_case_gain(sys, 2, 1, size=0.5 * cr.stability_radius(sys).value)
    loop = ct.interconnect([sys, gain.allpass()], inplist="w", outlist="z")
    assert ct.linfnorm(loop)[0] == approx(gain.value, rel=1e-6)


def test_the_all_pass_of_a_region_and_of_a_matrix():
    sys = named(3, 0)
    radius = cr.stability_radius(sys, region=cr.HalfPlane(0.05))
    assert abs(ct.feedback(sys, radius.allpass(), sign=1).poles() - radius.point).min() < 1e-7
    assert ct.linfnorm(radius.allpass())[0] <= radius.value * (1 + 1e-9)
    radius = cr.stability_radius(sys.A)
    assert radius.allpass()(radius.point) == approx(radius.perturbation)
    assert cr.stability_radius(sys, field="real").allpass().nstates == 0
    for other, message in [
        (cr.stability_radius(sys, region=cr.Sector(0.01)), "Sector"),
        (cr.passivity_radius(F1, kind="bounded_real"), "not one block"),
        (NUMBERS["infinite"][0](), "no perturbation"),
    ]:
        with pytest.raises(ValueError, match=message):
            other.allpass()


def test_a_repair_is_tested_by_its_own_kind():
    repair = cr.nearest_passive(ct.ss(2 / (s + 1) ** 2), kind="bounded_real")
    assert cr.is_passive(repair) and not cr.is_passive(repair, kind="positive_real")
