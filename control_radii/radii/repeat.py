"""Asking the question of a radius again: for the other field, or for the curves behind it."""

from __future__ import annotations

from collections.abc import Callable

from ..engine.evidence import Curve, Source
from ..engine.response import Response
from ..linalg.boundary import boundary_of
from ..linalg.realization import Realization
from ..models.question import recorded_options
from ..models.record import Record, recorded_model
from ..results import Radius
from .loop import loop_measure
from .passivity import passivity_radius
from .performance import performance_radius
from .polynomial import polynomial_radius
from .stability import stability_radius
from .worst_case import worst_case_gain

# The radii that take a `field`, by the name in their record.
_FUNCTIONS: dict[str, Callable[..., Radius]] = {
    "stability_radius": stability_radius,
    "passivity_radius": passivity_radius,
    "performance_radius": performance_radius,
    "polynomial_radius": polynomial_radius,
    "worst_case_gain": worst_case_gain,
}


def can_repeat(problem: Record | None) -> bool:
    """Whether the record holds the whole question of a radius that has a field."""
    return problem is not None and problem["function"] in _FUNCTIONS and "plot" not in problem


def repeat(problem: Record, field: str) -> Radius:
    """The radius for a field. A Hamiltonian margin is left out, as it has no curve of its own."""
    options = recorded_options(problem) | {"field": field}
    options.pop("hamiltonian_margin", None)
    return _FUNCTIONS[problem["function"]](recorded_model(problem["model"]), **options)


def source_of(radius: Radius) -> Source | None:
    """The curves behind a radius: those that it still holds, or else new ones from its record."""
    problem = radius._problem
    source: Source | None = radius._source
    if source is None and problem is not None:
        if "plot" in problem:
            source = _loop_source(problem["plot"], problem["options"]["field"])
        elif can_repeat(problem):
            source = repeat(problem, problem["options"]["field"])._source
    return source


def _loop_source(loop: Record, field: str) -> Source | None:
    """The curve of a radius under a `Structure`, whose record holds the plant of its loop."""
    if not loop:
        return None
    plant, boundary = Realization(*loop["plant"]), boundary_of(loop["dt"])
    measure = loop_measure(Response(plant, boundary), loop["kind"], field, loop["nu"], loop["ny"])
    return Source((Curve(plant, boundary, measure),), loop["dt"])
