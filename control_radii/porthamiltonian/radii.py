"""The passivity radius under a fixed storage function, and the best over all realizations."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg
from control.exception import ControlDimension

from ..engine.boundary_poles import reaches_boundary
from ..engine.evidence import Finding, zero_radius
from ..errors import breakdown_explained
from ..linalg.arrays import EPS, Array, adjoint, frobenius, hermitian_part, spectral_norm
from ..linalg.gramians import balancing_projection
from ..measures.offdiagonal import Blocks, best_gamma, rank_one_perturbation
from ..models.admission import SystemLike, admit
from ..models.checks import square_matrix, tolerance
from ..models.model import Model
from ..models.neighbours import warn_if_scattering
from ..models.question import record_problem
from ..passivity.poles import inspect_poles
from ..passivity.shift import critical_shift, with_errors
from ..passivity.storage import Projection
from ..passivity.verdict import examine
from ..progress import tracking
from ..results import PassivityReport, Radius
from ..results.outcomes import Outcome
from ..results.passivity import reason_for_zero_radius

# What happens at the critical shift, by the `cause` that `critical_shift` gives.
_CAUSES = {
    "pole": "a pole reaches the stability boundary",
    "feedthrough": "D + D* becomes singular",
    "frequency": "G + G* becomes singular",
}
# X is accepted if ‖X − X*‖ ≤ _ASYMMETRY · ‖X‖, about what a Riccati or LMI solver leaves.
_ASYMMETRY = 1e-8
# A state counts as uncontrollable or unobservable if its Hankel singular value is below _HIDDEN
# times the largest, the accuracy of the Gramians' factors. Rounding makes such a mode show by far
# more if it is lightly damped, hence the second threshold, relative to λmin(D + D*)/2. What a
# dropped state changes goes into the bracket (`with_errors`).
_HIDDEN, _HIDDEN_BY_FEEDTHROUGH = 1e-14, 1e-10
# A proven shift ξ > _CLEAR_SHIFT · ‖D‖ is far above the rounding of D. A smaller one is returned
# only if the passivity test finds the model strictly passive, so that the two agree.
_CLEAR_SHIFT = 1e-9
# A storage radius is `exact` if upper − lower ≤ _STORAGE_TOL · upper. It takes no search, so only
# an ill-conditioned W keeps it from the usual tolerance.
_STORAGE_TOL = 1e-8
# The error of entry (i, j) of W is taken as _ROUNDING_OF_W · (Σ |its terms| + √(W_ii W_jj)): one
# rounding each for the products and the sums that form it, and likewise for its Cholesky factor.
_ROUNDING_OF_W = 2 * EPS


def storage_matrix(X: Any, model: Model) -> Array:
    """A validated, Hermitian, positive definite X."""
    matrix = square_matrix(X, "X")
    if len(matrix) != model.given.n:
        raise ControlDimension(f"X must be {model.given.n} x {model.given.n}, not {matrix.shape}")
    if frobenius(matrix - adjoint(matrix)) > _ASYMMETRY * frobenius(matrix):
        raise ValueError("X must be symmetric (Hermitian)")
    try:
        np.linalg.cholesky(hermitian_part(matrix))
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(hermitian_part(matrix))[0]
        raise ValueError(
            f"X must be positive definite, but has the eigenvalue {least:.3g}"
        ) from None
    return hermitian_part(matrix)


def minimal_states(model: Model) -> Projection:
    """The projection that drops uncontrollable and unobservable states; else the identity."""
    feedthrough = float(np.linalg.eigvalsh(hermitian_part(model.core.D))[0])
    left, right = balancing_projection(
        model.core,
        discrete=model.discrete,
        cutoff=_HIDDEN,
        negligible=_HIDDEN_BY_FEEDTHROUGH * feedthrough,
    )
    return (left, right) if len(left) < model.core.n else (np.eye(len(left)), np.eye(len(left)))


def _storage_inequality(model: Model, X: Array) -> tuple[Array, Array, Array]:
    """(L, R, W), where a change Δ of the model's matrices adds LΔR* and its adjoint to W."""
    n, m = model.given.n, model.given.inputs
    weight = X @ model.right @ model.left
    if not model.discrete:
        rows = scipy.linalg.block_diag(-weight, np.eye(m))
        return rows, np.eye(n + m), 2 * hermitian_part(rows @ model.given.block())
    rows = scipy.linalg.block_diag(np.vstack([weight, 0 * weight]), np.eye(m))
    columns = np.eye(2 * n + m)[:, n:]
    stored = scipy.linalg.block_diag(X, X, np.zeros((m, m)))
    return rows, columns, stored + 2 * hermitian_part(rows @ model.given.block() @ columns.T)


def _relative_error(model: Model, X: Array, W: Array, whiten: Array) -> float:
    """ρ such that the true W lies between (1 ± ρ)W, and so the true radius between (1 ± ρ)r.

    `whiten` is the inverse of the Cholesky factor of W.
    """
    rows, columns, _ = _storage_inequality(model, X)
    terms = np.abs(rows) @ np.abs(model.given.block()) @ columns.T
    root = np.sqrt(np.diag(W).real)
    error = _ROUNDING_OF_W * (terms + terms.T + np.outer(root, root))
    return spectral_norm(np.abs(whiten) @ error @ np.abs(whiten).T)


@breakdown_explained("storage radius")
def storage_radius(sys: SystemLike, X: Any) -> Radius:
    """Compute min ‖Δ‖ such that W(X) of [[A, B], [C, D]] + Δ is singular.

    W(X) = [[−A*X − XA, C* − XB], [C − B*X, D + D*]], or in discrete time
    [[X, XA, XB], [A*X, X, C*], [B*X, C, D + D*]]. This is the least change of the matrices for
    which X stops proving passivity, and a lower bound on the passivity radius.

    Parameters
    ----------
    sys : system
        With an E, A and B in W stand for E⁻¹A and E⁻¹B.
    X : array_like
        Positive definite; the storage function is x*Xx/2.

    Returns
    -------
    Radius
        With a perturbation of rank one, so that spectral and Frobenius norm agree. `estimates`
        holds closed-form bounds.

    References
    ----------
    [MV20]_ Mehrmann and Van Dooren, Theorem 3.3, and Theorem 3.5 for the bounds.
    [MV20d]_ Mehrmann and Van Dooren, for discrete time.

    Examples
    --------
    >>> round(cr.storage_radius(ct.ss(-1, 1, 1, 1), [[1]]).value, 6)
    1.0
    """
    warn_if_scattering(sys)
    given = admit(sys, needs_states=True)
    model = given.model
    model.require_square("the storage radius")
    model.require_state_space("the storage radius")
    X = storage_matrix(X, model)
    labels: dict[str, Any] = {
        "quantity": "Storage radius",
        "perturbed": f"A, B, C, D{' of ' * bool(model.realization_note)}{model.realization_note}, "
        "spectral or Frobenius norm",
        "_problem": record_problem("storage_radius", *given.records, X=X),
    }
    weight, columns, W = _storage_inequality(model, X)
    unchanged = np.zeros(model.given.block().shape)
    try:
        whiten = scipy.linalg.solve_triangular(np.linalg.cholesky(W), np.eye(len(W)), lower=True)
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(W)[0]
        reason = Outcome.NOT_A_STORAGE.worded(least=least)
        return zero_radius(unchanged, model.changed(unchanged, "perturbed"), reason, **labels)
    # W + LΔR* + RΔ*L* is singular where I + F1 Δ F2* + F2 Δ* F1* is.
    F1, F2 = whiten @ weight, whiten @ columns
    H = Blocks(adjoint(F1) @ F1, adjoint(F1) @ F2, adjoint(F2) @ F2)
    delta = rank_one_perturbation(H, semidefinite=True)
    assert delta is not None
    (U1, s1, _), (U2, s2, _) = np.linalg.svd(F1), np.linalg.svd(F2)
    # Theorem 3.5: 1/(2σσ') ≤ r ≤ 1/((1 + |u*u'|)σσ'), from the first singular pairs of F1 and F2.
    product = 1 / float(s1[0] * s2[0])
    estimates = product / 2, product / (1 + float(abs(np.vdot(U1[:, 0], U2[:, 0]))))
    rho = _relative_error(model, X, W, whiten)
    delta, lower = delta * (1 + rho), max(1 - rho, 0.0) / best_gamma(H)[0]
    estimates = estimates[0] * max(1 - rho, 0.0), estimates[1] * (1 + rho)
    finding = Finding(-delta, spectral_norm(delta), lower, math.nan, model.boundary)
    system = model.changed(-delta, "perturbed")
    cause = "W becomes singular: the model may then store more energy than it is given"
    reason = Outcome.PASSIVITY_LOST.worded(cause=cause)
    return finding.radius(0, _STORAGE_TOL, system, reason, estimates=estimates, **labels)


def _without_margin(
    model: Model, report: PassivityReport, feedthrough: float, labels: dict[str, Any]
) -> Radius:
    """The radius 0, with an upper bound if a pole is on the boundary only to within rounding.

    No shift exceeds the depth of a pole of G, nor `feedthrough`, which is λmin(D + D*)/2.
    """
    spectrum, boundary, upper = model.core.spectrum, model.boundary, 0.0
    reason = reason_for_zero_radius(report)
    is_marginal = spectrum.sides(boundary) == 0
    is_open = report.passive and feedthrough > 0 and is_marginal.any() and not model.polynomial
    if is_open and not reaches_boundary(spectrum, boundary):
        deepest = boundary.depth(spectrum.poles) + spectrum.pole_errors(boundary)
        parts = inspect_poles(model, "positive_real").parts
        # An uncontrollable or unobservable pole is not in the best realization, and sets no limit.
        is_visible = parts is not None and parts.visible is not None
        upper = float(deepest[is_marginal].max()) if is_visible else feedthrough
        reason += ", to within rounding"
    zero = np.zeros(model.given.block().shape)
    system = model.changed(zero, "perturbed")
    return zero_radius(zero, system, reason, frequency=report.frequency, upper=upper, **labels)


def max_passivity_radius(sys: SystemLike, *, tol: float = 1e-8, progress: bool = True) -> Radius:
    """Compute max ξ such that (A + ξI, B, C, D − ξI) is passive.

    In discrete time the model in question is (A, B, C, D − ξI)/(1 − ξ). This ξ is the greatest
    passivity radius, under complex perturbations, over all realizations of the transfer
    function. `to_ph` returns the realization that has it.

    Parameters
    ----------
    sys : system
        The radius is 0 unless it is strictly positive real.
    tol : float
        Relative width of the bracket.
    progress : bool
        Show a progress bar if the work lasts.

    Returns
    -------
    Radius
        The perturbation adds `value` · I to A, in discrete time multiplied by the critical
        `point`, and subtracts `value` · I from D. It is the same in all state coordinates, so no
        realization withstands it. `system` is a minimal one so changed.

    References
    ----------
    [MV20]_ Mehrmann and Van Dooren, Theorems 4.1 and 4.5, where ξ is Ξ/2.
    [MV20d]_ Mehrmann and Van Dooren, for discrete time, where ξ is Ξ.

    Examples
    --------
    >>> sys = ct.ss([[-1, 2], [-3, -0.5]], [[1], [0.5]], [[1, 1]], 0.6)
    >>> round(cr.max_passivity_radius(sys).value, 7)
    0.3493109
    """
    tol = tolerance(tol)
    with tracking("optimal passivity radius", progress):
        warn_if_scattering(sys)
        given = admit(sys, needs_states=True)
        model = given.model
        model.require_square("the optimal passivity radius")
        labels: dict[str, Any] = {
            "quantity": "Passivity radius of the best realization",
            "perturbed": "A, B, C, D, spectral norm",
            "_problem": record_problem("max_passivity_radius", *given.records, tol=tol),
        }
        spectrum = model.core.spectrum
        feedthrough = float(np.linalg.eigvalsh(hermitian_part(model.core.D))[0])
        is_candidate = (
            feedthrough > 0 and not model.polynomial and (spectrum.sides(model.boundary) > 0).all()
        )
        if is_candidate:
            reduced = model.core.projected(*minimal_states(model))
            system = reduced if reduced.n < model.core.n else model.core
            found = critical_shift(system, tol, discrete=model.discrete)
            found = with_errors(found, system, model.core, tol, discrete=model.discrete)
        if not is_candidate or found.safe <= _CLEAR_SHIFT * frobenius(model.core.D):
            report = examine(model, "positive_real")
            if not (is_candidate and report.strict):
                return _without_margin(model, report, feedthrough, labels)
    reason = Outcome.PASSIVITY_LOST.worded(cause=_CAUSES[found.cause])
    if dropped := model.given.n - system.n:
        reason += f"; {dropped} states that do not show in the transfer function were dropped"
    elif model.E is None:
        system = model.given
    # At the critical z, A + ξzI responds as the model itself does at (1 − ξ)z.
    point = model.boundary.point(found.omega) if model.discrete else 1.0
    direction = point if point.imag else point.real
    change = found.limit * np.diag(np.repeat([direction, -1.0], [system.n, system.inputs]))
    finding = Finding(change, found.limit, found.safe, found.omega, model.boundary)
    perturbed = model.hand_back(system.plus(change), "perturbed")
    return finding.radius(model.dt, tol, perturbed, reason, **labels)
