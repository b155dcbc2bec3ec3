"""The passivity radius of a dense realization.

Changing [[A, B], [C, D]] by Δ is feedback around the plant with G11 = G, G12 = [CZ, I],
G21 = [ZB; I] and G22 = diag(Z, 0), where Z = (λI − A)⁻¹. So this is a performance radius.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..engine.climb import climb, local_maxima
from ..engine.evidence import Finding, reciprocal, zero_radius
from ..engine.response import Response, evaluate
from ..linalg.arrays import Array, frobenius
from ..linalg.realization import Realization
from ..measures.ascent import onto_spectral_ball
from ..measures.gain import Violation
from ..measures.loop import ComplexLoop, LoopMeasure
from ..measures.tolerances import NEW_DIRECTION, SINGULAR
from ..models.model import Model
from ..models.structure import Pattern
from ..passivity.allowance import refined_violation
from ..passivity.verdict import examine, noise_floor, typical_gain
from ..results import Radius, band_text
from ..results.outcomes import Outcome
from ..results.passivity import reason_for_zero_radius
from .loop import DirectionSearch, least_harmful, loop_measure, onto_frobenius_sphere

# In continuous time, a model that is not strictly passive may have a zero margin at infinity, so
# its search covers |ω| ≤ _HORIZON · (fastest pole). There the series of G in 1/ω has converged,
# while a margin of order 1/ω² still exceeds its rounding error.
_HORIZON = 1e5
# A *contact* is a frequency at which the margin touches zero. Outside slowest/_TAIL < |ω| < _TAIL ·
# fastest, in the moduli of the poles, a margin near zero only decays, and is no contact.
_TAIL = 1e3
# Likewise, a zero margin at the critical frequency is no contact if |ω| ≥ _TAIL_OF_ANSWER ·
# fastest. Both factors are empirical.
_TAIL_OF_ANSWER = 100
# Contacts of the margin with zero are only candidates, so they are located to this rough
# tolerance. The limit on their number bounds the work for a nearly lossless model.
_CONTACT_TOL = 1e-3
_MOST_CONTACTS = 20
# Eigenvalues of the margin touch zero together if they differ by ≤ _TOUCHING · (noise floor).
_TOUCHING = 16
# A change acts on the margin to first order if its gradient, restricted to the pattern, has
# ‖gradient‖ > _FIRST_ORDER · ‖G₁₂‖‖G₂₁‖ + _SAFETY · (its error bound). A contact is located
# roughly, so a gradient that vanishes there is small, but not zero. A false yes would claim an
# exact radius of 0, hence the wide factor.
_FIRST_ORDER = 1e-4
_SAFETY = 1e3
# The measure divides by the margin, which is taken as ≥ _LEAST_SLACK · (typical gain) to keep it
# finite. That is about 20ε², so no margin that doubles resolve is changed.
_LEAST_SLACK = 1e-30


def radius_labels(
    model: Model, kind: str, field: str, what: str, *, is_frobenius: bool
) -> dict[str, Any]:
    """How a passivity radius describes itself."""
    where = f" of {model.realization_note}" if model.realization_note else ""
    return {
        "quantity": f"{field.title()} passivity radius ({kind.replace('_', ' ')})",
        "perturbed": f"{what}{where}, {'Frobenius' if is_frobenius else 'spectral'} norm",
    }


def perturbation_plant(model: Model, pattern: Pattern) -> Realization:
    """The plant that, closed with Δ, is the model changed by left · Δ · right."""
    A, B, C, D = model.core.matrices
    left, right = model.channels()
    left, right, n = left @ pattern.left, pattern.right @ right, len(A)
    feedthrough = np.block([[D, left[n:]], [right[:, n:], np.zeros((len(right), left.shape[1]))]])
    ports = np.hstack([B, left[:n]]), np.vstack([C, right[:, :n]]), feedthrough
    return model.core.with_ports(*ports)


def dense_passivity_radius(
    model: Model, kind: str, field: str, pattern: Pattern, tol: float, *, is_frobenius: bool
) -> Radius:
    """`passivity_radius` of a model that was admitted as dense."""
    labels = radius_labels(model, kind, field, pattern.description, is_frobenius=is_frobenius)
    report = examine(model, kind)
    zero = np.zeros(pattern.support.shape)
    nominal = model.changed(zero, "perturbed")

    def no_margin(cause: str, frequency: float = report.frequency) -> Radius:
        reason = Outcome.NOT_STRICT.worded(cause=cause)
        return zero_radius(zero, nominal, reason, frequency=frequency, **labels)

    if not (report.proven and report.passive):
        bands = f" ({band_text(report.bands)})" if report.bands else ""
        reason, upper = reason_for_zero_radius(report) + bands, 0.0 if report.proven else math.inf
        return zero_radius(zero, nominal, reason, frequency=report.frequency, upper=upper, **labels)
    free = Realization.from_block(pattern.support, model.given.n)
    if report.margin == 0 and pattern.is_plain and free.D.all():
        return no_margin("any decrease of the margin violates")
    model.require_state_space("a passivity radius")
    response = Response(perturbation_plant(model, pattern), model.boundary)
    if (response.spectrum.sides(model.boundary) <= 0).any():
        if pattern.is_plain and free.A.all():
            return no_margin("a pole lies on the stability boundary")
        unknown = Finding(None, math.inf, 0.0, math.nan, model.boundary)
        reason = Outcome.NOT_PROVEN.worded(claim="a positive radius")
        reason = "a pole lies on the stability boundary, so " + reason
        return unknown.radius(model.dt, tol, None, reason, **labels)
    if not pattern.support.any():
        finding = Finding(None, math.inf, math.inf, math.nan, model.boundary)
    elif (
        not report.strict
        and (omega := _vulnerable_contact(response, kind, field, pattern)) is not None
    ):
        cause = "the least such change uses up a margin that is zero"
        return no_margin(cause, model.frequency(omega))
    else:
        measure = loop_measure(response, kind, field, pattern.left.shape[1], len(pattern.right))
        finding = _search(
            response, measure, pattern, tol, is_frobenius=is_frobenius, is_strict=report.strict
        )
    if finding.delta is None:
        reason = finding.without_witness("such change", "destroys passivity")
        return finding.radius(model.dt, tol, None, reason, **labels)
    change = pattern.apply(finding.delta)
    cause = "the gain reaches 1" if kind == "bounded_real" else "G + G* becomes singular"
    reason = Outcome.PASSIVITY_LOST.worded(cause=cause)
    system = model.changed(change, "perturbed")
    return finding.radius(
        model.dt, tol, system, reason, perturbation=change, parameters=finding.delta, **labels
    )


def _vulnerable_contact(
    response: Response, kind: str, field: str, pattern: Pattern
) -> float | None:
    """A frequency ω where the margin is zero, and where the change acts on it to first order.

    With the directions u, v of that margin, the change is Re(u* G₁₂ Δ G₂₁ v). If that is not zero,
    one of ±Δ violates passivity however small it is.
    """
    nu, ny = pattern.left.shape[1], pattern.right.shape[0]
    nominal = response.of(response.system.select(slice(-ny or None), slice(-nu or None)))
    measure, (z, w) = Violation(kind, *nominal.system.D.shape), nominal.system.D.shape
    omega = nominal.starts()
    floor = noise_floor(nominal, kind)
    omega, values = climb(
        partial(evaluate, nominal, measure.values),
        omega,
        evaluate(nominal, measure.values, omega),
        _CONTACT_TOL,
        noise=floor,
        most=_MOST_CONTACTS,
    )
    # In a tail the margin only decays; the search itself follows that.
    peaks = omega[local_maxima(values)]
    slow, fast = nominal.pole_range
    is_inner = (np.abs(peaks) > slow / _TAIL) & (np.abs(peaks) < _TAIL * fast)
    omega = np.union1d(peaks[is_inner], [0.0, math.inf])
    value, noise = refined_violation(nominal, measure, omega)
    for contact in omega[value >= -noise - floor]:
        (G,), (spread,) = response.enclosure(np.array([contact]))
        branches, U, V = (part[0] for part in measure.directions(G[None, :z, :w]))
        for k in np.flatnonzero(branches >= branches[0] - _TOUCHING * floor):
            u, v = U[:, k], V[:, k]
            gradient = np.outer(u.conj() @ G[:z, w:], G[z:, :w] @ v).conj()
            gradient = pattern.restrict(gradient.real if field == "real" else gradient)
            sizes = [frobenius(M) for M in (G[:z, w:], G[z:, :w])]
            errors = [frobenius(M) for M in (spread[:z, w:], spread[z:, :w])]
            error = sizes[0] * errors[1] + errors[0] * sizes[1]
            if frobenius(gradient) > _FIRST_ORDER * sizes[0] * sizes[1] + _SAFETY * error:
                return float(contact)
    return None


def _search(
    response: Response,
    measure: LoopMeasure,
    pattern: Pattern,
    tol: float,
    *,
    is_frobenius: bool,
    is_strict: bool,
) -> Finding:
    """The radius of the pattern, starting from that of the full block that encloses it."""
    span = None
    if not is_strict and not response.boundary.c:
        horizon = _HORIZON * response.pole_range[1]
        span = max(response.span[0], -horizon), horizon
    if not is_strict and measure.kind == "positive_real":
        nominal = response.system.select(slice(measure.nz), slice(measure.nw))
        least_slack = _LEAST_SLACK * typical_gain(response.of(nominal))
        measure.least_slack = least_slack or measure.least_slack
    finding = least_harmful(response, measure, tol, span=span)
    if not is_strict:
        finding = replace(finding, lower=_lower_beyond(response, measure, finding, span))
    if finding.delta is None and math.isinf(finding.lower):
        return finding
    # A complex witness has rank one, so both norms agree.
    if pattern.is_block and (isinstance(measure, ComplexLoop) or not is_frobenius):
        return finding
    return _within_pattern(
        response, measure, finding, pattern, tol, span, is_frobenius=is_frobenius
    )


def _lower_beyond(
    response: Response, measure: LoopMeasure, finding: Finding, span: tuple[float, float] | None
) -> float:
    """The lower bound for a model that is not strictly passive, extended beyond the searched span.

    It is 0 if the critical frequency is a contact, or if the measure still grows at the horizon.
    """
    G = response.at(finding.omega)[: measure.nz, : measure.nw]
    margin = -Violation(measure.kind, *G.shape).values(G[None])[0]
    scale = typical_gain(response.of(response.system.select(slice(measure.nz), slice(measure.nw))))
    is_near = span is None or abs(finding.omega) < _TAIL_OF_ANSWER * response.pole_range[1]
    if is_near and margin <= SINGULAR * max(frobenius(G), scale):
        return 0.0
    if span is None:
        return finding.lower
    # Beyond the horizon the measure is extrapolated as a + b/ωᵏ with k ≥ 1. Its change over the
    # last decade is then at least 9 times what is left.
    ends = np.array([end / divisor for end in span if end for divisor in (1, 10)])
    far, near = measure.values(response(ends)).reshape(-1, 2).T
    if (far > 1.5 * near).any():  # a power ωᵏ with k ≥ 1/2 would grow by 3 or more a decade
        return 0.0
    return min(finding.lower, reciprocal(float((far + np.abs(far - near)).max())))


def _within_pattern(
    response: Response,
    measure: LoopMeasure,
    block: Finding,
    pattern: Pattern,
    tol: float,
    span: tuple[float, float] | None,
    *,
    is_frobenius: bool,
) -> Finding:
    """A bracket: `lower` from the enclosing full `block`, and a witness by local search."""
    is_matrix = len(pattern.shape) == 2

    def onto_spectral_sphere(z: Array) -> Array:
        """A matrix near z that fits the mask and has ‖·‖₂ = 1."""
        inside = onto_spectral_ball(z)
        inside = inside if pattern.mask is None else pattern.embed(inside)
        return np.asarray(inside / (np.linalg.norm(inside, 2) or 1.0))

    project = onto_frobenius_sphere if is_frobenius or not is_matrix else onto_spectral_sphere
    # ‖Δ‖₂ ≤ embed_norm · ‖z‖_F, and ‖z‖_F ≤ √rank · ‖z‖₂.
    lower = block.lower / pattern.embed_norm
    if pattern.custom and is_matrix and not is_frobenius:
        lower /= math.sqrt(min(pattern.shape))
    embed = np.asarray if pattern.is_block else pattern.embed
    restrict = np.asarray if pattern.is_block else pattern.restrict
    search = DirectionSearch(response, measure, project, embed, restrict, span)
    starts = search.pointwise_starts(block.omega)
    if block.delta is not None:
        # A real witness may have rank two, and one of its rank-one terms is often a better start.
        U, sigma, Vh = np.linalg.svd(block.delta, full_matrices=False)
        halves = [
            np.outer(U[:, k], Vh[k])
            for k in range(min(2, len(sigma)))
            if sigma[k] > NEW_DIRECTION * sigma[0]
        ]
        starts[:0] = [(pattern.restrict(delta), block.omega) for delta in [block.delta, *halves]]
    if not pattern.is_block:
        # The pattern may annihilate those directions, so random ones are tried at three of the ω.
        rng = np.random.default_rng(0)
        shape = (measure.nu, measure.ny)
        starts += [(pattern.restrict(rng.standard_normal(shape)), w) for _, w in starts[:3]]
    if isinstance(measure, ComplexLoop):
        starts = [(z.astype(complex), omega) for z, omega in starts]
    return search.improve(replace(block, delta=None, value=math.inf, lower=lower), starts, tol)
