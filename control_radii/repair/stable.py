"""The nearest stable matrix or model."""

from __future__ import annotations

import contextlib
import math
import warnings
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import scipy.linalg
from control.exception import ControlNotImplemented

from ..errors import breakdown_explained
from ..linalg.arrays import Array, adjoint, frobenius, power_of_two
from ..linalg.realization import Realization
from ..models.admission import SystemOrMatrix, admit
from ..models.checks import choice, number, tolerance
from ..models.intake import from_matrices
from ..models.model import Model
from ..models.question import record_problem
from ..progress import tracking
from ..results import Repair
from ..results.outcomes import Outcome
from .orthogonal_search import best_basis
from .reflection import reflected
from .response_loss import response_loss
from .shift import dissipative_change
from .stable_blocks import nearest_numbers, nearest_triangular, standardized

StableMethod: TypeAlias = Literal["schur", "shift", "reflect"]
_METHODS: tuple[StableMethod, ...] = get_args(StableMethod)


def nearest_stable(
    sys: SystemOrMatrix,
    *,
    method: StableMethod | None = None,
    margin: float = 0.0,
    dt: float | bool | None = None,
    refine: bool = True,
    rng: Any = 0,
    tol: float = 1e-8,
    progress: bool = True,
    keep_dc: bool = False,
) -> Repair:
    """Find a nearby A whose eigenvalues are all stable::

        minimize ‖ΔA‖_F  such that  Re λ(A + ΔA) ≤ 0,  or |λ| ≤ 1 in discrete time

    The optimum is usually defective, so eigenvalues computed from it scatter across the
    boundary. The Schur factors in the result are the proof; use `margin` for slack. A small ΔA
    may change the response greatly, so for a system the result says what that loses.

    Parameters
    ----------
    sys : system or array_like
        A model, or a square matrix.
    method : {"schur", "shift", "reflect"}, optional
        The default searches over Schur vectors from several starts, and finds a local optimum.
        "shift" moves all eigenvalues alike (in discrete time, it scales them). "reflect" mirrors
        only the unstable poles in the boundary, and keeps the magnitude of the response. It
        alone may change B, C and D too.
    margin : float
        Keep Re λ ≤ −margin, or abs(λ) ≤ 1 − margin in discrete time.
    dt : float or bool, optional
        The time base of a bare matrix; True selects the unit disc.
    refine : bool
        With "shift" in continuous time, go on to a smaller change than the shift itself.
    rng : int or numpy.random.Generator
        Seeds the random starts.
    tol : float
        The search ends when progress falls below this, relatively.
    progress : bool
        Show a progress bar if the work lasts.
    keep_dc : bool
        With "reflect", keep the DC gain. Otherwise each mirrored real pole flips that gain's sign.

    Returns
    -------
    Repair
        `schur` is (Q, T), where Q T Q* is the new A and T shows its eigenvalues.

    References
    ----------
    [NP21]_ Noferini and Poloni, for the search over Schur vectors.
    [MV20]_ Mehrmann and Van Dooren, §7, for the shift.

    Examples
    --------
    >>> repair = cr.nearest_stable([[1.0, 2.0], [0.0, -3.0]])
    >>> round(repair.distance, 6), repair.exact
    (0.821854, True)
    """
    method = choice("schur" if method is None else method, "method", _METHODS)
    tol, generator = tolerance(tol), np.random.default_rng(rng)
    seed = rng if isinstance(rng, int | np.integer) else generator.bit_generator.state
    given = admit(sys, dt=dt, allow_array=True, needs_states=True)
    model = given.model
    model.require_state_space("nearest_stable")
    discrete, n = model.discrete, model.given.n
    margin = number(margin, "margin", least=0.0, below=1.0 if discrete else math.inf)
    if keep_dc and method != "reflect":
        raise ControlNotImplemented("keep_dc needs method='reflect'")
    A = model.given.A if model.E is None else model.right @ model.core.A @ model.to_core
    # In these units the region is the unit disc or the left half-plane.
    unit = 1 - margin if discrete else float(power_of_two(frobenius(A) / (n or 1) + margin))
    offset = np.eye(n) * (0.0 if discrete else margin)
    M, (p, m) = (A + offset) / unit, model.given.D.shape
    with tracking("nearest stable model", progress), breakdown_explained("stabilization"):
        if method == "reflect":
            Q, T, change = _reflection(model, margin, keep_dc=bool(keep_dc))
        else:
            Q, T, is_kept = _stable_form(
                M, method, generator, tol, discrete=discrete, refine=refine
            )
            T = T * unit - offset
            change = np.pad((Q @ T @ adjoint(Q) - A) * (not is_kept), ((0, p), (0, m)))
    distance = frobenius(change if model.E is None else change[:n, :n])
    # A stable matrix has Re tr ≤ 0, or |tr| ≤ n, and |tr Δ| ≤ √n · ‖Δ‖_F: a lower bound.
    trace = abs(np.trace(M)) - n if discrete else np.trace(M).real
    lower = min(max(float(trace), 0.0) * unit / math.sqrt(n or 1), distance)
    if method == "schur" and n <= (1 if np.iscomplexobj(M) else 2):
        lower = distance  # a single block, whose nearest stable block is known in closed form
    if model.E is not None:
        change = np.vstack([model.E @ change[:n], change[n:]])
    parts = dict(zip("ABCD", Realization.from_block(change, n).matrices, strict=True))
    letters = ", ".join(letter for letter, part in parts.items() if letter == "A" or part.any())
    loss = {}
    if p and m and change.any():
        loss = response_loss(model, from_matrices(model.given.plus(change), model.dt, model.E))
    size = frobenius(model.given.block() if letters != "A" and model.E is None else A)
    edge = f"|λ| ≤ {1 - margin:g}" if discrete else f"Re λ ≤ {-margin + 0.0:g}"
    return Repair(
        system=model.changed(change, "stable"),
        distance=distance,
        lower=lower,
        exact=bool(lower >= distance * (1 - tol)),
        perturbation=change,
        schur=(Q, T),
        quantity="Stable model" if p else "Stable matrix",
        perturbed=letters + (f" of {model.realization_note}" if model.realization_note else ""),
        metric="Frobenius norm" + (" of E⁻¹ΔA" if model.E is not None else ""),
        relative_change=distance / size if size else None,
        **Outcome.STABILIZED.worded(bound=edge).fields,
        **loss,
        _problem=record_problem(
            "nearest_stable",
            *given.records,
            method=method,
            margin=margin,
            refine=bool(refine),
            rng=seed,
            tol=tol,
            keep_dc=bool(keep_dc),
        ),
    )


def _reflection(model: Model, margin: float, *, keep_dc: bool) -> tuple[Array, Array, Array]:
    """(Q, T, change of [[E⁻¹A, E⁻¹B], [C, D]]) for method="reflect", in the user's states.

    The poles are mirrored in the core's states, where the new A is Q₀ T₀ Q₀*. The QR factors of
    right · Q₀ = Q R give the Schur form T = R T₀ R⁻¹, whose structural zeros are restored.
    """
    system, Q, T = reflected(model, margin, keep_dc=keep_dc)
    p, m = model.given.D.shape
    left = scipy.linalg.block_diag(model.right, np.eye(p))
    right = scipy.linalg.block_diag(model.to_core, np.eye(m))
    Q, R = np.linalg.qr(model.right @ Q)
    similar = scipy.linalg.solve_triangular(R, (R @ T).T, trans="T").T
    is_kept = np.triu(np.ones(T.shape, dtype=bool)) | (T != 0)
    return Q, similar * is_kept, left @ (system.block() - model.core.block()) @ right


def _stable_form(
    M: Array, method: str, rng: np.random.Generator, tol: float, *, discrete: bool, refine: bool
) -> tuple[Array, Array, bool]:
    """Schur factors (Q, T) of a stable matrix near M, and whether that is M itself.

    The shifted matrix is always a candidate, so "schur" is never worse than "shift".
    """
    T, Q = scipy.linalg.schur(M)
    poles = np.linalg.eigvals(T)
    if (nearest_numbers(poles, discrete=discrete) == poles).all():
        return Q, T, True
    refine = refine or method == "schur"
    shifted = M / np.abs(poles).max() if discrete else _shifted(M, poles.real.max(), refine=refine)
    T_shift, Q_shift = scipy.linalg.schur(shifted)
    options = [standardized(Q_shift, T_shift, discrete=discrete)]
    if method == "schur":
        starts = [_pairs_first(Q_shift, T_shift), _pairs_first(Q, T), *_other_starts(M, rng)]
        Q = best_basis(M, starts, tol, discrete=discrete) if len(M) > 1 else Q
        T = nearest_triangular(adjoint(Q) @ M @ Q, discrete=discrete)
        options.append(standardized(Q, T, discrete=discrete))
    Q, T = min(options, key=lambda pair: frobenius(pair[0] @ pair[1] @ adjoint(pair[0]) - M))
    return Q, T, False


def _shifted(M: Array, shift: float, *, refine: bool) -> Array:
    """M − shift · I for the spectral abscissa `shift`, or with `refine` a nearer stable matrix.

    For Mₑ = M − (1 + e) · shift · I, solve Mₑ*X + X Mₑ = −I. In the states in which X = I, only the
    positive part of (M + M*)/2 has to be removed. Mehrmann and Van Dooren, "Optimal robustness of
    port-Hamiltonian systems", §7.
    """
    identity = np.eye(len(M))
    changes = [shift * identity]
    # Any e > 0 gives a stable result, and the best is not known, so small and large ones are tried.
    for excess in (1e-6, 1e-2, 0.3, 3.0) if refine else ():
        with contextlib.suppress(np.linalg.LinAlgError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stable = M - shift * (1 + excess) * identity
            X = scipy.linalg.solve_continuous_lyapunov(adjoint(stable), -identity)
            changes.append(dissipative_change(-M, adjoint(np.linalg.cholesky(X)), 0.0))
    return np.asarray(M - min(changes, key=frobenius))


def _pairs_first(Q: Array, T: Array) -> Array:
    """Schur vectors with the complex pairs first, where the search has its 2 × 2 blocks."""
    if np.iscomplexobj(T) or not np.diag(T, -1).any():
        return Q
    try:
        return np.asarray(Q @ scipy.linalg.schur(T, sort=lambda _, imag: imag != 0)[1])
    except np.linalg.LinAlgError:  # eigenvalues too close to reorder
        return Q


def _other_starts(M: Array, rng: np.random.Generator) -> list[Array]:
    """Further starts for Q: three permutations, and random unitary matrices.

    The permutations are the identity, the reversal, and a greedy order that leaves little below the
    diagonal. A real 2 × 2 matrix is solved exactly and needs no random start. Otherwise there are
    16, or only 3 above n = 30, where each is costly.
    """
    n = len(M)
    weight = np.abs(M - np.diag(np.diag(M))) ** 2
    order: list[int] = []
    rest = list(range(n))
    while rest:
        order.append(rest.pop(int(weight[np.ix_(rest, rest)].sum(axis=0).argmin())))
    identity = np.eye(n, dtype=M.dtype)
    starts = [identity, identity[:, ::-1], identity[:, order]]
    for _ in range(0 if n <= 2 and not np.iscomplexobj(M) else 16 if n <= 30 else 3):
        noise = rng.standard_normal((2, n, n))
        starts.append(np.linalg.qr(noise[0] + 1j * noise[1] if np.iscomplexobj(M) else noise[0])[0])
    return starts
