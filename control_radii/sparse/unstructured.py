"""The complex radius of a large sparse A: the least σmin(λE − A) along the boundary.

Method. Small blocks go to `decoupled`. For the rest, the search for unstable poles also shows where
the resolvent is large. From each such start, singular vectors join a basis V, and the least
σmin((λE − A)V) gives the next frequency. Its vector v makes λ a pole of A + (λE − A)vv*.

Cost. That of the search for poles, and a few sparse factorizations for each start.

Caveat. Unless all blocks are small, the lower bound is only what the energy proves.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from control.exception import ControlNotImplemented
from scipy.sparse.csgraph import connected_components

from ..engine.climb import climb, local_maxima
from ..engine.evidence import zero_radius
from ..linalg.arrays import EPS, Array, adjoint, triangular_factor
from ..linalg.boundary import Boundary
from ..models.descriptor import DescriptorSystem
from ..models.limits import shortage_explained
from ..models.low_rank import LowRank, changed_sparse
from ..models.regions import Region
from ..results import Radius
from ..results.outcomes import Outcome
from .decoupled import Candidate, DenseRadius, radius_of_blocks
from .dissipation import keeps_inside
from .equilibration import equilibrated
from .poles import PoleSearch, unstable_pole
from .solves import Resolvent

# _STARTS frequencies get one step each, and the best _REFINED of them up to _STEPS more. A step
# costs one factorization. Empirical: more starts make it less likely that the minimum is local.
_STARTS, _REFINED, _STEPS = 24, 3, 12
# The Lanczos steps at one frequency, of two solves each, and the singular vectors that are kept.
# Keeping several lets the basis follow singular values that cross as the frequency moves.
_LANCZOS_STEPS, _KEPT_VECTORS = 16, 3
# The bisections for the bound that the energy proves, which is then found to 2⁻¹⁰ of the radius.
# Each costs a symmetric factorization.
_BISECTIONS = 10


@shortage_explained()
def sparse_radius_of_matrix(
    sys: DescriptorSystem,
    region: Region,
    tol: float,
    dense_radius: DenseRadius,
    dense_states: int,
    *,
    is_bare: bool,
) -> Radius:
    """The least complex Δ that makes A + Δ unstable, as a `LowRank`.

    Decoupled blocks of at most `dense_states` states go to `dense_radius`, and the rest is
    searched. With `is_bare` the user gave only a matrix, and gets a matrix back as the result's
    `system`.
    """
    resolvent = Resolvent(sys)
    if resolvent.has_algebraic_states:
        raise ControlNotImplemented(
            "perturb='A' belongs to the matrices of a model with invertible E, and this E is "
            "singular; eliminate the algebraic equations with DescriptorSystem.to_statespace()"
        )
    labels = connected_components((sys.A != 0) + (resolvent.E != 0), directed=False)[1]
    is_small = np.bincount(labels)[labels] <= dense_states
    found = []
    if is_small.any():
        found.append(radius_of_blocks(sys, labels, is_small, region, tol, dense_radius))
    if not is_small.all():
        members = np.flatnonzero(~is_small)
        A, E = (None if M is None else M[members][:, members] for M in (sys.A, sys.E))
        part = DescriptorSystem(A, sys.B[members], sys.C[:, members], sys.D, E, sys.dt)
        found.append(Candidate(_searched(part, region, tol), members))
    radius, members = min(found, key=lambda item: (item.radius.value, item.radius.upper))
    lower = min(item.radius.lower for item in found)
    n, (p, m) = sys.nstates, sys.D.shape
    left, right = np.zeros((n + p, 1), complex), np.zeros((n + m, 1), complex)
    left[members], right[members] = radius.perturbation.left, radius.perturbation.right
    if not (left.imag.any() or right.imag.any()):
        left, right = left.real, right.real
    system = changed_sparse(sys, LowRank(left, right))
    return replace(
        radius,
        lower=lower,
        exact=bool(lower >= radius.upper * (1 - tol)),
        perturbation=LowRank(left[:n], right[:n]),
        system=system.A if is_bare and system.nstates == n else system,
        quantity="Complex stability radius",
        perturbed="A + Δ, spectral norm",
        _source=None,  # that of one block is not the curve of the whole
    )


class _Iterate(NamedTuple):
    """A frequency `omega` on a boundary, in the search for the least σmin(λE − A).

    `sigma` is the best value known there, or at first an estimate. `width` is the scale in ω on
    which it varies. The first column of `basis` attains it.
    """

    sigma: float
    boundary: Boundary
    omega: float
    width: float
    basis: Array | None = None


def _searched(sys: DescriptorSystem, region: Region, tol: float) -> Radius:
    """The radius of a matrix that does not split into small blocks; its Δ is a `LowRank`."""
    resolvent, scaled = Resolvent(sys), equilibrated(sys)
    search = PoleSearch(resolvent, region)
    iterates = _starts(search)
    # σmin depends on the scaling, so it needs the given pencil. The poles do not, and are found
    # more reliably in the equilibrated one.
    pole = search.pole or (None if scaled is sys else unstable_pole(Resolvent(scaled), region)[0])
    zero = LowRank(*np.zeros((2, sys.nstates, 1)))
    if pole and pole.is_outside:
        return zero_radius(zero, None, pole.reason(region))
    if pole:  # on the boundary to rounding: search only within about √ε of it, relatively
        boundary, omega = pole.nearest(region)
        iterates = [_Iterate(0.0, boundary, omega, math.sqrt(EPS) * (abs(omega) or 1.0))]
    # Most starts are given up after one step, so their bases are not kept.
    iterates = [_improved(resolvent, iterate)._replace(basis=None) for iterate in iterates]
    best = _lowest([_converged(resolvent, one, tol) for one in _lowest(iterates, _REFINED)], 1)[0]
    assert best.basis is not None
    point, v = best.boundary.point(best.omega), best.basis[:, :1]
    image = point * (resolvent.E @ v) - sys.A @ v
    value = float(np.linalg.norm(image) * np.linalg.norm(v))
    size = np.linalg.norm(abs(sys.A) @ np.abs(v) + abs(point) * (abs(resolvent.E) @ np.abs(v)))
    # The upper bound covers the rounding of `image`.
    upper = value + 2 * EPS * float(size)
    if pole:
        return replace(zero_radius(zero, None, pole.reason(region), upper=upper), exact=False)
    reason = Outcome.POLE_ON_BOUNDARY.worded(noun="pole", region=region) + (
        f"; searched the {len(iterates)} places where the "
        f"resolvent of a random vector is largest{search.note()}"
    )
    return Radius(
        value=value,
        lower=_energy_bound(sys, region, value, tol),
        upper=upper,
        exact=False,
        frequency=best.boundary.frequency(best.omega, sys.dt),
        perturbation=LowRank(image, v),
        system=None,
        point=point,
        **reason.fields,
    )


def _lowest(iterates: list[_Iterate], count: int) -> list[_Iterate]:
    """The `count` iterates with the least `sigma`."""
    return sorted(iterates, key=lambda iterate: iterate.sigma)[:count]


def _starts(search: PoleSearch) -> list[_Iterate]:
    """Run the search for poles, and take the starts from its windows.

    Two thirds are the highest peaks of ‖(λE − A)⁻¹r‖, for its random vector r. The others lie
    beside the poles nearest to the boundary, in case r misses one.
    """
    peaks, near_poles = [], []
    for window, is_final in search:
        if not is_final:
            continue
        omega, boundary = window.samples(), window.boundary
        # A start needs a finite ω. On a circle, ±1/ε is the point of ω = ∞ to rounding.
        omega = np.clip(omega, -1 / EPS, 1 / EPS) if boundary.c else omega
        size = np.linalg.norm(window.coordinates(omega), axis=(1, 2))
        poles = boundary.to_axis(window.poles)
        for k in local_maxima(size):
            width = np.abs(1j * omega[k] - poles).min()
            peaks.append(_Iterate(1 / size[k], boundary, float(omega[k]), float(width)))
        depth = np.abs(boundary.depth(window.poles))
        for k in np.flatnonzero((poles.imag >= window.low) & (poles.imag <= window.high)):
            omega_k, width = float(poles[k].imag), abs(poles[k].real)
            near_poles.append(_Iterate(depth[k], boundary, omega_k, width))
    return _lowest(peaks, _STARTS - _STARTS // 3) + _lowest(near_poles, _STARTS // 3)


def _converged(resolvent: Resolvent, iterate: _Iterate, tol: float) -> _Iterate:
    """Improve until a step gains less than tol/100, relative: the gains shrink fast by then."""
    before = math.inf
    for _ in range(_STEPS):
        iterate = _improved(resolvent, iterate)
        if before - iterate.sigma <= tol / 100 * iterate.sigma:
            break
        before = iterate.sigma
    return iterate


def _improved(resolvent: Resolvent, iterate: _Iterate) -> _Iterate:
    """Add the singular vectors at this frequency, and move to where σmin((λE − A)V) is least.

    The first column of the new basis V is the vector that attains it.
    """
    boundary, A, E = iterate.boundary, resolvent.sys.A, resolvent.E
    V = _singular_vectors(resolvent, boundary.point(iterate.omega), iterate.basis)
    V = np.linalg.qr(V if iterate.basis is None else np.hstack([iterate.basis, V]))[0]
    # The triangular factor of [EV, AV] gives the same singular values, with few rows.
    EV, AV = np.split(triangular_factor(np.hstack([E @ V, A @ V])), 2, axis=1)

    def pencils(omega: Array) -> Array:
        return np.asarray(boundary.points(omega)[:, None, None] * EV - AV)

    def minus_sigma(omega: Array) -> Array:
        return -np.asarray(np.linalg.svd(pencils(omega), compute_uv=False)[:, -1])

    # Sample on both sides, from far inside the width to well beyond it. Then refine to a few ε.
    steps = np.geomspace(1e-3, 10.0, 9)
    omega = np.unique(iterate.omega + iterate.width * np.r_[0.0, steps, -steps])
    low, high = boundary.span
    omega = np.unique(np.clip(omega, 0.0 if resolvent.is_real else low, high))
    omega, values = climb(minus_sigma, omega, minus_sigma(omega), 10 * EPS)
    best = omega[[values.argmax()]]
    rotation = adjoint(np.linalg.svd(pencils(best)[0], full_matrices=False)[2])[:, ::-1]
    return iterate._replace(sigma=float(-values.max()), omega=float(best[0]), basis=V @ rotation)


def _singular_vectors(resolvent: Resolvent, point: complex, known: Array | None) -> Array:
    """Right singular vectors for the least singular values of M = λE − A, by Lanczos on (M*M)⁻¹.

    They are not normalized. The start is the first column of `known`, if given. The rows of V are
    the Lanczos vectors, orthogonalized twice, and those of W are M⁻* times them.
    """
    n, shift = resolvent.sys.nstates, resolvent.regular_point(point)
    V, W = np.zeros((2, min(_LANCZOS_STEPS, n), n), complex)
    v = np.random.default_rng(0).standard_normal(n) if known is None else known[:, 0]
    for k in range(len(V)):
        before = np.linalg.norm(v)
        for _ in range(2):
            v = v - (V[:k] @ v.conj()).conj() @ V[:k]
        if np.linalg.norm(v) <= 10 * EPS * before:  # the Krylov space is invariant
            V, W = V[:k], W[:k]
            break
        V[k] = v / np.linalg.norm(v)
        W[k] = resolvent.solve(shift, V[k][:, None], conjugated=True)[:, 0]
        v = resolvent.solve(shift, W[k][:, None])[:, 0]
    # One more solve damps what rounding left of the stiff directions, which M would amplify.
    strongest = scipy.linalg.eigh(W.conj() @ W.T)[1][:, ::-1][:, :_KEPT_VECTORS]
    return resolvent.solve(shift, W.T @ strongest)


def _energy_bound(sys: DescriptorSystem, region: Region, value: float, tol: float) -> float:
    """The largest distance, up to `value`, that the energy proves; a normal A reaches it."""

    holds = partial(keeps_inside, sys, region)
    if not (value and holds(0.0)):
        return 0.0
    if holds(high := value * (1 - tol / 2)):
        return high
    low = 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
