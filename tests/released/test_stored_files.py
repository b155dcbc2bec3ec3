"""What users stored with a release opens, whole."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from released import cases, cases_0_2_0, describe

import control_radii as cr

HERE = Path(__file__).parent
EXPECTED = {
    f"{path.parent.name}/{name}": entry
    for path in sorted(HERE.glob("*/expected.json"))
    for name, entry in json.loads(path.read_text(encoding="utf-8")).items()
}
PICKLES = [name for name in EXPECTED if name.endswith(".pickle")]

# What the pickles of 0.1.0 name of its engine. Each path must import, but any class will do.
ENGINE_OF_0_1_0 = {
    "control_radii.models.model": {"Model"},
    "control_radii.models.realization": {"Realization"},
    "control_radii.models.regions": {"Boundary"},
    "control_radii.numerics.compression": {"Compressed"},
    "control_radii.numerics.holder": {"BlockNorm", "RowSum", "StackedRealGain"},
    "control_radii.numerics.measures": {"Gain"},
    "control_radii.numerics.performance": {"ComplexLoop", "RealLoop"},
    "control_radii.numerics.real_gain": {"RealGain", "RealVectorGain"},
    "control_radii.radii.evidence": {"Curve", "Source"},
}


def opened(name):
    return pickle.loads((HERE / name).read_bytes())


def as_released(present, old):
    """The present contents without the fields that were added since."""
    if isinstance(present, dict) and isinstance(old, dict):
        return {key: as_released(present[key], old[key]) for key in present if key in old}
    if isinstance(present, list) and isinstance(old, list) and len(present) == len(old):
        return list(map(as_released, present, old))
    return present


@pytest.mark.parametrize("name", sorted(set(EXPECTED) - set(PICKLES)))
def test_saved_model_loads(name):
    old = EXPECTED[name]["contents"]
    assert as_released(describe.contents(cr.load(HERE / name)), old) == old


@pytest.mark.slow
@pytest.mark.parametrize("name", PICKLES)
def test_pickle_opens_with_every_field_and_can_be_stored_again(name):
    value, old = opened(name), EXPECTED[name]["contents"]
    again = pickle.loads(pickle.dumps(value))
    assert as_released(describe.contents(value), old) == old
    assert as_released(describe.contents(again), old) == old
    if hasattr(value, "_repr_html_"):
        assert value._repr_html_() == again._repr_html_()
    if not isinstance(value, cr.Structure):  # which prints the addresses of its functions
        assert str(value) == str(again) != ""


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PICKLES if EXPECTED[name]["drawing"]])
def test_pickle_still_plots_its_curves(name):
    value = opened(name)
    # 0.1.0 drew both fields of every radius.
    has_both = isinstance(value, cr.Radius) and name.startswith("0.1.0/")
    options = {"field": "both"} if has_both else {}
    present = np.array(describe.drawing(value, **options))
    # The far ends of a curve depend on the grid, but one of its extremes is the answer.
    for old in EXPECTED[name]["drawing"]:
        assert np.isclose(present, old, rtol=1e-3, atol=1e-9).any(), (old, present)


def test_migration_needs_nothing_of_the_engine_but_its_paths():
    named = {}

    class Hollow:
        def __new__(cls, *_):
            return super().__new__(cls)

    class WithoutEngine(pickle.Unpickler):
        def find_class(self, module, name):
            if name not in ENGINE_OF_0_1_0.get(module, ()):
                return super().find_class(module, name)
            named.setdefault(module, set()).add(name)
            return Hollow

    for name in (name for name in PICKLES if name.startswith("0.1.0/")):
        with (HERE / name).open("rb") as stream:
            value = WithoutEngine(stream).load()
        assert describe.contents(getattr(value, "_problem", None)) == describe.contents(
            getattr(opened(name), "_problem", None)
        )
    assert named == ENGINE_OF_0_1_0


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "stability_region",
        "stability_array",
        "stability_descriptor",
        "passivity_mask",
        "passivity_margin",
        "performance_real",
        "worst_case",
        "polynomial_factors",
        "repair_discrete",
        "stable_array",
    ],
)
def test_migrated_question_is_the_one_that_was_asked(name):
    old = describe.contents(opened(f"0.1.0/{name}.pickle")._problem)
    assert as_released(describe.contents(cases.PICKLED[name]()._problem), old) == old


def test_migrated_transfer_function_is_marked_as_our_realization():
    assert opened("0.1.0/stability_zpk.pickle")._problem["model"]["derived"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "question"),
    [
        ("uncertain_loop", cr.stability_radius),
        ("uncertain_loop", cr.worst_case_gain),
        ("uncertain_mobility", cr.passivity_radius),
        ("uncertain_improper", cr.passivity_radius),
        ("uncertain_dynamics", cr.stability_radius),
        ("uncertain_sampled", cr.passivity_radius),
        ("uncertain_states", cr.worst_case_gain),
    ],
)
def test_uncertain_model_without_a_formula_gives_the_same_margins(name, question):
    old, new = opened(f"0.2.0/{name}.pickle"), cases_0_2_0.MODELS[name]()
    result = question(pickle.loads(pickle.dumps(old * 1)))
    assert result.exact and result.value == pytest.approx(question(new).value, rel=1e-6)
    assert not cr.verify(result).refuted


@pytest.mark.parametrize("name", ["uncertain_stability", "uncertain_performance", "disk_uncertain"])
def test_stored_margin_of_an_uncertain_model_is_proven(name):
    assert cr.verify(opened(f"0.2.0/{name}.pickle"))
