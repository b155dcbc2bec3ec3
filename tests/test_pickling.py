import copy
import dataclasses
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from released import cases, describe

import control_radii as cr
from control_radii import pickling, results


class PlainData(pickle.Unpickler):
    def find_class(self, module, name):
        is_plain = f"{module}.".startswith(("builtins.", "numpy.", "scipy.sparse."))
        assert is_plain or (module, name) == ("control_radii.results", "restore"), (module, name)
        return super().find_class(module, name)


def reopened(value):
    pickling.register()  # Dask, once imported, takes over the pickling of all exceptions
    return PlainData(io.BytesIO(pickle.dumps(value))).load()


@pytest.mark.slow
@pytest.mark.parametrize("name", cases.PICKLED)
def test_pickles_hold_plain_data_and_lose_nothing(name):
    value = cases.PICKLED[name]()
    twin = reopened(value)
    assert type(twin) is type(value)
    assert describe.contents(twin) == describe.contents(value)
    if isinstance(value, cr.Radius | cr.Repair | cr.PassivityReport | cr.Index):
        assert value._problem["model"] is not None
        assert describe.contents(twin._problem) == describe.contents(value._problem)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "stability_zpk",
        "stability_of_a",
        "stability_array",
        "stability_region",
        "passivity_between",
        "passivity_functions",
        "passivity_margin",
        "performance",
        "worst_case",
        "polynomial_transfer",
        "polynomial_factors",
    ],
)
def test_unpickled_radius_has_the_same_curves(name):
    radius = cases.PICKLED[name]()
    before, after = (cr.radius_response(r).traces for r in (radius, reopened(radius)))
    assert len(before) == len(after) > 0
    for old, new in zip(before, after, strict=True):
        assert (new.field, new.omega) == (old.field, pytest.approx(old.omega))
        assert new.values == pytest.approx(old.values, nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["repair_transfer", "repair_sparse", "stable_transfer"])
def test_repair_plots_as_it_did_from_the_engine(name):
    old = pickle.loads((Path(cases.__file__).parent / "0.1.0" / f"{name}.pickle").read_bytes())
    new = reopened(cases.PICKLED[name]())
    assert describe.drawing(new)[0] == pytest.approx(describe.drawing(old)[0], rel=1e-3)


class Annotated(cr.Radius):
    pass


def test_subclass_of_a_result_keeps_its_class():
    radius = cr.stability_radius(cases.PASSIVE)
    own = Annotated(**{f.name: getattr(radius, f.name) for f in dataclasses.fields(radius)})
    for twin in (pickle.loads(pickle.dumps(own)), copy.deepcopy(own)):
        assert (type(twin), twin.value) == (Annotated, radius.value)


def test_structure_of_functions_pickles_if_they_do():
    twin = pickle.loads(pickle.dumps(cr.Structure(np.transpose, np.transpose, (2, 3))))
    assert twin.apply(np.ones((2, 3))).shape == (3, 2)


def test_error_keeps_its_notes():
    error = cr.ConvergenceError("it stalled", 1.0)
    error.add_note("in a worker")
    assert reopened(error).__notes__ == ["in a worker"]


def test_pickle_of_a_later_release_says_so():
    with pytest.raises(ValueError, match="later control_radii"):
        results.restore("Novelty", {})
