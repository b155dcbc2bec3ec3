"""The feedback radius of a large sparse model: found on small models, attained on the large one."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from scipy.sparse.csgraph import structural_rank

from ..engine.boundary_poles import instability, reaches_boundary
from ..engine.evidence import WITNESS_RESIDUAL, Curve, Finding, reciprocal, zero_radius
from ..engine.peak import Peak
from ..linalg.arrays import Array, adjoint, largest_singular_values, spectral_norm
from ..linalg.realization import Realization
from ..models.descriptor import DescriptorSystem
from ..models.limits import shortage_explained
from ..models.low_rank import LowRank, changed_sparse
from ..models.modal import ModalParts
from ..models.regions import HalfPlane, Region
from ..results import Radius
from ..results.outcomes import Outcome, Reason
from .dissipation import gain_bound
from .piecewise import Arc, Piece, PiecewiseResponse
from .poles import Pole, unstable_pole
from .solves import Resolvent
from .subspace import MATCHING_ROUNDS, Subspace

# I − ΔG counts as singular if its least singular value ≤ _SINGULAR. It is of order 1 otherwise, so
# this leaves five digits for the errors of G. Matching stops there, far below `WITNESS_RESIDUAL`.
_SINGULAR = 1e-11
# A window is skipped if _OVERSHOOT · (its highest sampled gain) ≤ 1/(best radius). The samples
# include Im p and Im p ± 0.4 Re p for each pole p, so a peak rises little above them.
_OVERSHOOT = 1.2
# The limits on the unresolved windows that are tried, highest gain first, and on the close-ups of
# the peak in any one window. Each costs a factorization and a dense solution.
_UNRESOLVED_TRIES, _CLOSE_UPS = 4, 3
# The relative offsets from a pole on the boundary at which the gain is taken. Closer in, the gain
# is higher but so is its error; any of them gives a valid bound, and the best is kept.
_BESIDE = (1e-6, 1e-9, 1e-12)


class DenseRadius(Protocol):
    """The dense method: the least destabilizing Δ of a small model."""

    def __call__(self, system: Realization, region: Region) -> Finding: ...


@shortage_explained()
def sparse_stability_radius(
    sys: DescriptorSystem,
    modal: ModalParts | None,
    field: str,
    region: Region,
    tol: float,
    solve: DenseRadius,
) -> Radius:
    """The feedback radius; its lower bound is 0 unless the model is `modal` or A is dissipative.

    A block diagonal model goes to the certified engine if its poles allow. Any other is searched
    for unstable poles, and then solved on one small model or, failing that, window by window.
    """
    labels: dict[str, Any] = {
        "quantity": f"{field.title()} stability radius",
        "perturbed": "feedback u = Δy, spectral norm",
    }

    def no_margin(reason: Reason, upper: float) -> Radius:
        """The radius 0 of a model that is not stable, with this upper bound."""
        zero = np.zeros(sys.D.T.shape)
        return zero_radius(zero, _closed_loop(sys, zero), reason, upper=upper, **labels)

    def radius_of(finding: Finding, searched: str = "") -> Radius:
        """The result for a finding; `searched` ends its reason."""
        system, outcome = None, Outcome.NONE_FOUND.worded(change="destabilizing Δ")
        if finding.delta is not None:
            system = _closed_loop(sys, finding.delta)
            outcome = Outcome.POLE_ON_BOUNDARY.worded(noun="pole", region=region)
        return finding.radius(sys.dt, tol, system, outcome + searched, **labels)

    # `damped` holds the blocks whose poles have error bounds, and `dense` the lossless, rigid-body
    # and defective ones. With any of these, only a certain instability is decided here.
    if modal:
        spectrum, boundaries = modal.damped.core.spectrum, region.boundaries()
        side = min(spectrum.sides(boundary).min() for boundary in boundaries)
        if side > 0 and not modal.dense:
            return radius_of(solve(modal.damped.core, region))
        if side >= 0 and modal.dense:
            spectrum = modal.dense.core.spectrum
            side = -1 if any(reaches_boundary(spectrum, b) for b in boundaries) else side
        if side < 0 and (reason := instability(spectrum, region)):
            return no_margin(reason, 0.0)
    space, finding = Subspace.of_response(sys), None
    resolvent = space.resolvent
    pole, note = unstable_pole(resolvent, region)
    if pole is None and (gain := resolvent.growing_gain()):
        cause = "the model is improper, as far as a search can tell"
        return no_margin(Outcome.NOT_STABLE.worded(cause=cause), 1 / gain)
    if pole is None and space.settles():
        finding, pole = _on_one_model(space, field, region, solve)
    if pole is not None:
        return no_margin(pole.reason(region), _upper_bound_near(pole, resolvent, field, region))
    if finding is None:
        response = PiecewiseResponse(resolvent, region)
        finding, searched = _on_windows(response, resolvent, field, solve), response.summary()
    else:
        searched = space.summary()
    lower = reciprocal(gain_bound(space.sys)) if region == HalfPlane() else 0.0
    return radius_of(replace(finding, lower=lower), f"; searched {searched}{note}")


def _closed_loop(sys: DescriptorSystem, delta: Array) -> DescriptorSystem | None:
    """The model under u = Δy, still sparse; None if the loop is ill-posed.

    The change of [[A, B], [C, D]] is [B; D] (I − ΔD)⁻¹ Δ [C, D].
    """
    loop = np.eye(sys.ninputs) - delta @ sys.D
    if np.linalg.svd(loop, compute_uv=False)[-1] <= _SINGULAR:
        return None
    left = np.vstack([sys.B, sys.D]) @ np.linalg.solve(loop, delta)
    return changed_sparse(sys, LowRank(left, adjoint(np.hstack([sys.C, sys.D]))))


def _upper_bound_near(pole: Pole, resolvent: Resolvent, field: str, region: Region) -> float:
    """An upper bound on the radius of a model with this pole.

    It is 0 if the pole is certainly not inside. One that is on the boundary only to within rounding
    may be stable; then the complex radius is at most 1/‖G‖ beside it, and the real one has no
    bound.
    """
    if pole.is_outside:
        return 0.0
    boundary, omega = pole.nearest(region)
    point, n = boundary.point(omega), resolvent.sys.nstates
    if point in (0, 1, -1):  # the pencil is formed without rounding
        pencil = point.real * resolvent.E - resolvent.sys.A
        pencil.eliminate_zeros()
        # If its pattern of zeros makes it singular, the pole is exactly there.
        if structural_rank(pencil) < n:
            return 0.0
    gains = [0.0]
    for offset in _BESIDE if field == "complex" else ():
        step = offset * (abs(omega) or (1.0 if boundary.c else resolvent.fastest))
        G, error = resolvent.enclosure(boundary.point(omega + step))
        gains.append(spectral_norm(G) - error)
    return reciprocal(max(gains))


def _attained(finding: Finding, resolvent: Resolvent, field: str) -> tuple[Finding, float]:
    """Confirm a small model's finding on the large one.

    Returns the finding with a Δ that acts on the large model, or with none, and the residual
    σmin(I − ΔG) of the small model's Δ. A complex Δ is built anew from the large model's G at that
    frequency. A real one is kept if the residual is small enough, and enlarged to cover it.
    """
    assert finding.delta is not None
    delta, missed = finding.delta, 0.0
    G, error = resolvent.enclosure(finding.boundary.point(finding.omega))
    residual = float(np.linalg.svd(np.eye(len(delta)) - delta @ G, compute_uv=False)[-1])
    nothing = replace(finding, delta=None, value=math.inf)
    if field == "complex" and G.any():
        U, sigma, Vh = np.linalg.svd(G, full_matrices=False)
        delta = np.outer(Vh[0], U[:, 0]).conj() / sigma[0]
    elif residual > WITNESS_RESIDUAL:
        return nothing, residual
    else:
        missed = 2 * residual
    norm = spectral_norm(delta)
    # The residual, doubled for safety, counts as one more error of G.
    peak = Peak(1 / norm, finding.omega, math.inf, G, error + missed / norm)
    return nothing.attained_by(delta, norm, peak), residual


def _on_one_model(
    space: Subspace, field: str, region: Region, solve: DenseRadius
) -> tuple[Finding | None, Pole | None]:
    """Match the large model where the small one is worst, until they agree.

    Returns the finding, or None if they don't agree, and a pole that is not stable if one shows.
    """
    for _ in range(MATCHING_ROUNDS):
        model, pole = space.stable_model(region)
        if pole or model.polynomial or instability(model.core.spectrum, region):
            return None, pole
        found = solve(model.core, region)
        if found.delta is None:
            return found, None
        finding, residual = _attained(found, space.resolvent, field)
        if residual <= _SINGULAR or not space.interpolate(found.boundary.point(found.omega)):
            return (finding if residual <= WITNESS_RESIDUAL else None), None
    return None, None


def _on_windows(
    response: PiecewiseResponse, resolvent: Resolvent, field: str, solve: DenseRadius
) -> Finding:
    """The least radius over the windows, leaving out those whose gain is too low to matter."""
    best = Finding(None, math.inf, 0.0, math.nan, response.pieces[0].boundary)
    # The ends come first: G is exactly real there, and a local model only to rounding.
    for boundary in dict.fromkeys(piece.boundary for piece in response.pieces):
        for omega in (0.0, math.inf):
            G = resolvent.enclosure(boundary.point(omega))[0]
            found = solve(Realization.static(G if G.imag.any() else G.real), Arc(boundary))
            if found.delta is not None and found.value < best.value:
                found = replace(found, omega=omega, curves=())
                best = min(best, _attained(found, resolvent, field)[0], key=_norm_of_delta)
    pieces, tries = response.pieces, 0
    curves: list[Curve] = []
    gains = np.array([largest_singular_values(p.response(p.samples)).max() for p in pieces])
    for k in np.argsort(-gains):
        tries += not pieces[k].is_resolved
        is_low = curves and _OVERSHOOT * gains[k] <= 1 / best.value
        if not is_low and (pieces[k].is_resolved or tries <= _UNRESOLVED_TRIES):
            found = _on_piece(pieces[k], response, resolvent, field, solve, best.value)
            best = min(best, found, key=_norm_of_delta)
            curves += found.curves
    return replace(best, curves=tuple(curves))


def _norm_of_delta(finding: Finding) -> float:
    """The key by which findings are compared."""
    return finding.value


def _on_piece(
    piece: Piece,
    response: PiecewiseResponse,
    resolvent: Resolvent,
    field: str,
    solve: DenseRadius,
    to_beat: float,
) -> Finding:
    """The least Δ of one window that acts on the large model, after close-ups of its peak.

    A resolved window whose own radius is not below `to_beat` gives a finding without a Δ.
    """
    best = None
    for _ in range(_CLOSE_UPS + 1):
        found = solve(piece.response.system, Arc(piece.response.boundary))
        found = replace(found, boundary=piece.boundary)
        best = best or replace(found, delta=None, value=math.inf)
        if found.delta is None or (piece.is_resolved and found.value >= to_beat):
            break
        finding, residual = _attained(found, resolvent, field)
        best = min(best, replace(finding, curves=best.curves), key=_norm_of_delta)
        if residual <= _SINGULAR:
            break
        piece = response.close_up(piece, found.omega)
    assert best is not None
    return best
