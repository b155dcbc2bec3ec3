"""The worst closed-loop gain over a ball of perturbations.

Method. At a trial level, the performance radius either proves that no Δ in the ball reaches
it, or yields a Δ that does. Stretched to the edge of the ball, that Δ gives a higher gain,
which is the next level. The direction's error enters only to second order, so few levels do.
For complex Δ only the last of them needs a proof.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.evidence import Curve, Source
from ..engine.peak import Peak
from ..linalg.arrays import Array, spectral_norm
from ..measures.gain import Gain
from ..models.admission import SystemLike
from ..models.channels import Signals
from ..models.checks import DEFAULT_TOL, FIELDS, Field, choice, number, tolerance
from ..progress import tracking
from ..results import Radius
from ..results.outcomes import Outcome, Reason
from ..uncertain.system import Uncertain
from ..uncertain_margins import questions
from .destabilize import as_given
from .plant import Plant

# A few levels do where the bound is attained; the rest are for bisection where it is not.
_MOST_LEVELS = 60
# The radius at a level need only be told apart from `size`, so nothing is proven beyond
# _CEILING · size.
_CEILING = 1.001
# Gains are found to tol / _FINER_THAN_TOL, since the level lies tol/2 above the gain already.
_FINER_THAN_TOL = 20
# At level = gain · (1 + h), the radius exceeds `size` by less than h where the gain is steep. So it
# is found to _RADIUS_FRACTION · h, clipped to what doubles resolve and to what still proves much.
_RADIUS_FRACTION = 1e-2
_RADIUS_TOLS = 1e-13, 1e-4
# The gain grows like 1/(r − size) near the stability radius r, so r is found this finely.
_STABILITY_TOL = 1e-10
# A destabilizing Δ is in the ball if ‖Δ‖ ≤ size · (1 + _IN_BALL), the rounding of that norm.
_IN_BALL = 1e-14
# The peak of a loop that is not stable.
_UNBOUNDED = Peak(value=math.inf, omega=math.nan, bound=math.inf, G=np.zeros((0, 0)))


def worst_case_gain(
    sys: SystemLike | Uncertain,
    nu: Signals | None = None,
    ny: Signals | None = None,
    *,
    size: float = 1.0,
    field: Field = "complex",
    tol: float = DEFAULT_TOL,
    progress: bool = True,
    effort: float = 1.0,
    band: tuple[float, float] | None = None,
    inputs: Signals | None = None,
    outputs: Signals | None = None,
) -> Radius:
    """Compute the largest closed-loop H∞ norm over all Δ up to a size::

        g = sup { ‖G₁₁ + G₁₂ (I − Δ G₂₂)⁻¹ Δ G₂₁‖∞ : ‖Δ‖₂ ≤ size }

    This is the level at which `performance_radius` equals `size`.

    For an `UncertainSystem`, which takes no `nu` and `ny`, g is the largest H∞ norm within `size`
    times the stated uncertainty.

    Parameters
    ----------
    sys : system
        The plant. The inputs and outputs that Δ leaves are the performance channel.
    nu, ny : int, str or list
        Δ is nu × ny and closes the last nu inputs and last ny outputs, as in `StateSpace.lft`.
        Or name these signals, or list their names or indices.
    size : float
        The bound on the spectral norm of Δ.
    field : {"complex", "real"}
        The entries that Δ may have.
    tol : float
        Relative width of the bracket; 1e-3 by default for an `UncertainSystem`.
    progress : bool
        Show a progress bar if the work lasts.
    effort : float
        For an `UncertainSystem`: a multiple of the work after which the search returns the
        bracket that it has.
    band : (low, high), optional
        For an `UncertainSystem`: take the gain only at these frequencies, in rad/s, ends
        included. Stability is still asked of all poles.
    inputs, outputs : str, int, slice or list, optional
        For an `UncertainSystem`: only the model between these signals, by name or index.

    Returns
    -------
    Radius
        `value` is the gain under `perturbation`, and `upper` is the proven bound. `lower` is
        `value`, less its rounding error where that matters beside `tol`.
        All are `inf` if the ball holds a destabilizing Δ, which is then the perturbation.

    References
    ----------
    [HQ97]_ Hu and Qiu, §1.

    Examples
    --------
    >>> plant = ct.ss(-1, [[0.5, 1]], [[1], [1]], np.zeros((2, 2)))
    >>> round(cr.worst_case_gain(plant, 1, 1, size=0.75).value, 6)
    2.0
    """
    if isinstance(sys, Uncertain):
        questions.refuse(nu=nu, ny=ny, field=field == "real")
        settings = questions.Settings.of(tol, effort, progress)
        question = questions.Question.of(sys, settings, inputs, outputs, band)
        return questions.worst_gain(question, size)
    questions.refuse_for_plain(band=band, inputs=inputs, outputs=outputs)
    field, tol = choice(field, "field", FIELDS), tolerance(tol)
    size = number(size, "size", least=0.0)
    with tracking("worst-case gain", progress):
        plant = Plant.of(sys, nu, ny)
        quantity = f"Worst-case gain over {field} Δ of norm up to {size:g}"
        labels = plant.labels(quantity, "worst_case_gain", size=size, field=field, tol=tol)
        if reason := plant.fault():
            return _result(plant, plant.zero, _UNBOUNDED, reason, tol, labels)
        unstable = plant.stability(field, min(tol, _STABILITY_TOL))
        if unstable.delta is not None and unstable.value <= size * (1 + _IN_BALL):
            reason = Outcome.DESTABILIZED.worded(norm=unstable.value)
            peak = replace(_UNBOUNDED, omega=unstable.omega)
            return _result(plant, unstable.delta, peak, reason, tol, labels)
        if size >= unstable.lower:
            reason = Outcome.NOT_PROVEN.worded(claim="a bound on the gain")
            reason = "the size is too close to the stability radius, so " + reason
            peak = replace(plant.gain(plant.zero, tol), bound=math.inf, error=0.0)
            return _result(plant, plant.zero, peak, reason, tol, labels)
        delta, peak = _raise_level(plant, size, field, tol)
        reason = Outcome.STAYS_STABLE.worded() + " the ball"
        radius = as_given(
            _result(plant, delta, peak, reason, tol, labels), plant.model, is_gain=True
        )
        closed = plant.closed_core(delta)
    boundary = replace(plant.model.boundary, span=plant.response.span)
    curve = Curve(closed, boundary, Gain(*closed.D.shape))
    return replace(radius, _source=Source((curve,), plant.model.dt))


def _result(
    plant: Plant, delta: Array, peak: Peak, reason: Reason, tol: float, labels: dict[str, Any]
) -> Radius:
    """The gain `peak.value` under Δ, with `peak.bound` for the whole ball."""
    is_located, upper = not math.isnan(peak.omega), max(peak.bound, peak.value)
    # An error that is small beside the tolerance would only spoil the printed number.
    lower = max(peak.value - peak.error, 0.0) if peak.error > tol * peak.value / 4 else peak.value
    return Radius(
        value=peak.value,
        lower=lower,
        upper=upper,
        exact=bool(upper <= lower * (1 + tol)),
        frequency=plant.model.frequency(peak.omega) if is_located else math.nan,
        perturbation=delta,
        system=plant.closed(delta, peak.omega),
        point=plant.model.boundary.point(peak.omega) if is_located else None,
        **reason.fields,
        **labels,
    )


def _raise_level(plant: Plant, size: float, field: str, tol: float) -> tuple[Array, Peak]:
    """The worst Δ that was found, and its peak, whose `bound` holds for the whole ball."""
    delta = plant.zero
    peak = plant.gain(delta, tol / _FINER_THAN_TOL)
    if not size:
        return delta, peak
    nominal = peak.bound
    # The nominal gain may be zero, which is no level to start from.
    trial = np.random.default_rng(0).standard_normal(delta.shape)
    trial *= size / spectral_norm(trial)
    if (other := plant.gain(trial, tol / _FINER_THAN_TOL)).value > peak.value:
        delta, peak = trial, other
    if not peak.value:
        return delta, replace(peak, bound=0.0)
    # `upper` is the least level that was proven, and `unproven` the greatest that was not.
    upper, unproven, excess = math.inf, peak.value, tol / 2
    for _ in range(_MOST_LEVELS):
        floor = max(peak.value, nominal)
        level = floor * (1 + excess) if math.isinf(upper) else math.sqrt(unproven * upper)
        finding = plant.radius(
            level,
            field,
            float(np.clip(excess * _RADIUS_FRACTION, *_RADIUS_TOLS)),
            ceiling=size * _CEILING,
            # The complex bound is attained, so a level that fails needs only its Δ.
            enough=size if field == "complex" else 0.0,
            hints=np.array([abs(peak.omega)]),
        )
        if finding.lower >= size:
            upper = level
        else:
            unproven, before = level, peak.value
            if finding.delta is not None:
                trial = finding.delta * (size / finding.value)
                if (other := plant.gain(trial, tol / _FINER_THAN_TOL)).value > peak.value:
                    delta, peak = trial, other
            if peak.value < before * (1 + tol / 2):
                # The bound is not attained here: look further up for a level that it proves.
                excess = max(10 * excess, 1 - (finding.lower or finding.value) / size)
        unproven = max(unproven, peak.value)
        if upper <= peak.value * (1 + tol) or upper - unproven <= (unproven - peak.value) / 10:
            break
    if plant.model.core.is_real and peak.omega < 0:  # the conjugate does the same at −ω
        delta, peak = delta.conj(), replace(peak, omega=-peak.omega)
    return delta, replace(peak, bound=upper)
