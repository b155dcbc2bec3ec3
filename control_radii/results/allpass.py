"""The perturbation of a radius as a system that can be simulated."""

from __future__ import annotations

import math
from typing import Any

import control as ct
import numpy as np

from ..linalg.allpass import allpass, allpass_on
from ..models.question import recorded_options
from ..models.record import Record

# The functions whose perturbation is one full block Δ, closed as u = Δy.
_FEEDBACK = ("stability_radius", "performance_radius", "worst_case_gain")


def dynamic_perturbation(
    problem: Record | None, perturbation: Any, frequency: float, point: complex | None
) -> ct.StateSpace:
    """A real all-pass Δ(s) that equals the perturbation at the critical point.

    The arguments are the fields of a `Radius`; see `Radius.allpass`.
    """
    if problem is None or problem["model"] is None:
        raise ValueError("this Radius does not record its model; compute it again")
    function, dt = problem["function"], problem["model"]["dt"]
    if function == "loop_margin" and perturbation is not None:
        channels = (allpass(delta, frequency, float(dt)) for delta in np.diag(perturbation))
        return ct.append(*(ct.StateSpace(*matrices, dt) for matrices in channels), name="Delta")
    if problem["model"]["form"] == "uncertain" and perturbation is not None:
        raise ValueError(
            "the worst case of an uncertain model is in .worst, with a system for each Dynamics, "
            "and the perturbed model is .system"
        )
    if function not in (*_FEEDBACK, "loop_margin"):
        raise ValueError(
            f"the perturbation of {function} is not one block in a feedback loop; "
            "the perturbed model is .system"
        )
    if perturbation is None:
        raise ValueError("there is no perturbation: the radius is infinite, or none was found")
    delta, region = np.asarray(perturbation), recorded_options(problem).get("region")
    if point is None or region is None or not delta.imag.any():
        matrices = allpass(delta, frequency, float(dt))
    else:
        # Δ is made all-pass along the part of the region's boundary that the point lies on.
        boundary = min(region.boundaries(), key=lambda b: float(abs(b.depth(np.array(point)))))
        if not boundary.is_real:
            raise ValueError("no real all-pass system belongs to the edge of a Sector")
        omega = float(boundary.to_axis(np.array(point)).imag) if np.isfinite(point) else math.inf
        matrices = allpass_on(delta, omega, boundary).matrices
    signals = _loop_signals(problem, *delta.shape)
    return ct.StateSpace(*matrices, dt, name="Delta", remove_useless_states=False, **signals)


def _loop_signals(problem: Record, nu: int, ny: int) -> dict[str, Any]:
    """The signal names of Δ, with which `control.interconnect` closes the loop.

    Its outputs are the plant's last `nu` inputs, and its inputs the plant's last `ny` outputs.
    """
    names = {} if problem["options"].get("perturb") == "A" else problem["model"]["names"]
    return {
        of_delta: names[of_plant][-count:]
        for of_delta, of_plant, count in (("outputs", "inputs", nu), ("inputs", "outputs", ny))
        if len(names.get(of_plant, ())) >= count > 0
    }
