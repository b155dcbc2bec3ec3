"""The likely cause of a radius of 0, as the end of its reason. A hint proves nothing."""

from __future__ import annotations

import numpy as np

from ..linalg.arrays import Array
from ..linalg.boundary import Timebase
from ..linalg.minimal import minimal
from ..linalg.realization import Realization
from ..models.model import Model
from ..models.regions import HalfPlane, Intersection, Region, Sector
from .closed_loop import close_loop, with_loop_ports

# A pole p counts as an integrator if |p − p₀| ≤ _INTEGRATOR · max |poles|, with p₀ = 0 or 1.
# Rounding splits a double integrator by about √ε = 1.5e-8 on that scale.
_INTEGRATOR = 1e-7


def region_hint(region: Region | None, dt: Timebase) -> str:
    """For a region of the s-plane that was applied to a sampled model."""
    if isinstance(region, Intersection):
        return region_hint(region.first, dt) or region_hint(region.second, dt)
    if not (dt and isinstance(region, Sector | HalfPlane)):
        return ""
    return (
        f"; a {type(region).__name__} is meant for the s-plane, but this model is sampled. Ask for "
        "a decay rate with Disc(exp(-decay * dt)), or apply the region before sampling"
    )


def loop_hint(model: Model) -> str:
    """For a system that is not stable on its own, under feedback on all its channels."""
    core = model.core
    if hidden := _hidden_integrator(model):
        return hidden
    if core.inputs != core.outputs or not core.inputs or _is_stable(model, core):
        return ""
    closed = close_loop(with_loop_ports(core), Realization.static(-np.eye(core.inputs)))
    if _integrators(model).any() or (closed is not None and _is_stable(model, closed)):
        return "; if this is an open loop L, cr.loop_margin(L) gives the margin of the closed one"
    return ""


def plant_hint(model: Model) -> str:
    """For a plant with a performance channel that is not stable."""
    return _hidden_integrator(model) or (
        "; the plant must include the closed control loop, and an integrator in a weight must be "
        f"moved slightly inside, {_leaky_integrator(model)}"
        if _only_integrators_fail(model)
        else ""
    )


def _is_stable(model: Model, system: Realization) -> bool:
    """Whether `system` is asymptotically stable in the time base of `model`."""
    return bool((system.spectrum.sides(model.boundary) > 0).all())


def _integrators(model: Model) -> Array:
    """Which poles lie at s = 0, or z = 1."""
    poles = model.core.spectrum.poles
    size = np.abs(poles).max(initial=0.0)
    return np.asarray(np.abs(poles - model.boundary.point(0.0)) <= _INTEGRATOR * size)


def _only_integrators_fail(model: Model) -> bool:
    """Whether some poles are not stable, and all of those are integrators."""
    failing = model.core.spectrum.sides(model.boundary) <= 0
    return bool(failing.any() and _integrators(model)[failing].all())


def _leaky_integrator(model: Model) -> str:
    """An example of an integrator that was moved slightly inside, for a message."""
    return "as in 1/(z - 0.9999)" if model.dt else "as in 1/(s + 1e-4)"


def _hidden_integrator(model: Model) -> str:
    """For a model that is stable but for uncontrollable or unobservable integrators."""
    if not (
        _only_integrators_fail(model) and _is_stable(model, minimal(model.core, model.boundary))
    ):
        return ""
    return (
        "; this integrator does not show in the transfer function. If it is a weight's, which the "
        f"loop cancels, move it slightly inside, {_leaky_integrator(model)}"
    )
