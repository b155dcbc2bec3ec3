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

# Where the margin is zero at infinity, the search ends this far beyond the fastest pole.
_HORIZON = 1e5
# This far outside the range of the poles a margin only decays: for a sample, and for the answer.
_TAIL, _TAIL_OF_ANSWER = 1e3, 100
# Contacts with zero need only be located roughly, but all at once.
_CONTACT_TOL, _MOST_CONTACTS = 1e-3, 20
# Branches of the margin within this multiple of the noise touch zero together.
_TOUCHING = 16
# A change acts to first order above this share of its most, plus this multiple of the error.
_FIRST_ORDER, _SAFETY = 1e-4, 1e3
# A margin that touches zero is taken as no less than this share of the gain, to keep values finite.
_LEAST_SLACK = 1e-30


def radius_labels(
    model: Model, kind: str, field: str, is_frobenius: bool, what: str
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
    model: Model, kind: str, field: str, is_frobenius: bool, pattern: Pattern, tol: float
) -> Radius:
    """`passivity_radius` of a model that was admitted as dense."""
    labels = radius_labels(model, kind, field, is_frobenius, pattern.description)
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
    n = model.given.n
    free = Realization.from_block(pattern.support, n)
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
        finding = _search(response, kind, field, is_frobenius, pattern, tol, report.strict)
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
    """A position where the margin is zero, and where the change acts on it to first order."""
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
    for position in omega[value >= -noise - floor]:
        (G,), (spread,) = response.enclosure(np.array([position]))
        branches, U, V = (part[0] for part in measure.directions(G[None, :z, :w]))
        for k in np.flatnonzero(branches >= branches[0] - _TOUCHING * floor):
            u, v = U[:, k], V[:, k]
            gradient = np.outer(u.conj() @ G[:z, w:], G[z:, :w] @ v).conj()
            gradient = pattern.restrict(gradient.real if field == "real" else gradient)
            sizes = [frobenius(M) for M in (G[:z, w:], G[z:, :w])]
            errors = [frobenius(M) for M in (spread[:z, w:], spread[z:, :w])]
            doubt = sizes[0] * errors[1] + errors[0] * sizes[1]
            if frobenius(gradient) > _FIRST_ORDER * sizes[0] * sizes[1] + _SAFETY * doubt:
                return float(position)
    return None


def _search(
    response: Response,
    kind: str,
    field: str,
    is_frobenius: bool,
    pattern: Pattern,
    tol: float,
    is_strict: bool,
) -> Finding:
    measure = loop_measure(response, kind, field, pattern.left.shape[1], pattern.right.shape[0])
    span = None
    if not is_strict and not response.boundary.c:
        horizon = _HORIZON * response.pole_range[1]
        span = max(response.span[0], -horizon), horizon
    if not is_strict and kind == "positive_real":
        nominal = response.system.select(slice(measure.nz), slice(measure.nw))
        least_slack = _LEAST_SLACK * typical_gain(response.of(nominal))
        measure.least_slack = least_slack or measure.least_slack
    finding = least_harmful(response, measure, tol, span=span)
    if not is_strict:
        finding = replace(finding, lower=_lower_beyond(response, measure, finding, span))
    if finding.delta is None and math.isinf(finding.lower):
        return finding
    if pattern.is_block and (field == "complex" or not is_frobenius):
        return finding
    return _structured(response, measure, finding, pattern, is_frobenius, tol, span)


def _lower_beyond(
    response: Response, measure: LoopMeasure, finding: Finding, span: tuple[float, float] | None
) -> float:
    """The lower bound of a model whose margin touches zero: 0 unless the measure stays finite."""
    G = response.at(finding.omega)[: measure.nz, : measure.nw]
    margin = -Violation(measure.kind, *G.shape).values(G[None])[0]
    scale = typical_gain(response.of(response.system.select(slice(measure.nz), slice(measure.nw))))
    is_near = span is None or abs(finding.omega) < _TAIL_OF_ANSWER * response.pole_range[1]
    if is_near and margin <= SINGULAR * max(frobenius(G), scale):
        return 0.0
    if span is None:
        return finding.lower
    # Beyond the horizon the measure is a series in 1/ω, so its last step bounds what is left.
    ends = np.array([end / share for end in span if end for share in (1, 10)])
    far, near = measure.values(response(ends)).reshape(-1, 2).T
    if (far > 1.5 * near).any():
        return 0.0
    return min(finding.lower, reciprocal(float((far + np.abs(far - near)).max())))


def _structured(
    response: Response,
    measure: LoopMeasure,
    block: Finding,
    pattern: Pattern,
    is_frobenius: bool,
    tol: float,
    span: tuple[float, float] | None,
) -> Finding:
    """Bracket by the enclosing block's spectral radius and a local search in the structure."""
    is_matrix = len(pattern.shape) == 2

    def onto_spectral_sphere(z: Array) -> Array:
        inside = (
            pattern.embed(onto_spectral_ball(z))
            if pattern.mask is not None
            else onto_spectral_ball(z)
        )
        return np.asarray(inside / (np.linalg.norm(inside, 2) or 1.0))

    project = onto_frobenius_sphere if is_frobenius or not is_matrix else onto_spectral_sphere
    lower = block.lower / pattern.stretch
    if pattern.custom and is_matrix and not is_frobenius:
        lower /= math.sqrt(min(pattern.shape))
    maps = (np.asarray, np.asarray) if pattern.is_block else (pattern.embed, pattern.restrict)
    search = DirectionSearch(response, measure, project, maps[0], maps[1], span)
    starts = search.pointwise_starts(block.omega)
    if block.delta is not None:
        # The dominant half of a rank-two witness is often the better start.
        U, sigma, Vh = np.linalg.svd(block.delta, full_matrices=False)
        halves = [
            np.outer(U[:, k], Vh[k])
            for k in range(min(2, len(sigma)))
            if sigma[k] > NEW_DIRECTION * sigma[0]
        ]
        starts = [
            (pattern.restrict(delta), block.omega) for delta in [block.delta, *halves]
        ] + starts
    if not pattern.is_block:
        rng = np.random.default_rng(0)
        shape = (measure.nu, measure.ny)
        starts += [(pattern.restrict(rng.standard_normal(shape)), w) for _, w in starts[:3]]
    if isinstance(measure, ComplexLoop):
        starts = [(z.astype(complex), omega) for z, omega in starts]
    return search.improve(replace(block, delta=None, value=math.inf, lower=lower), starts, tol)
