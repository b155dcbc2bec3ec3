"""The complex radius of a large sparse A: the least σmin(λE − A) along the boundary.

Method. Small blocks go to `decoupled`. For the rest, the search for unstable poles also shows
where the resolvent is large. From those places, singular vectors join a basis V, and the least
σmin((λE − A)V) gives the next place. Its vector v makes λ a pole of A + (λE − A)vv*.

Cost. That of the search for poles, and a few sparse factorizations for each place.

Caveat. Unless all blocks are small, the lower bound is only what the energy proves.
"""

from __future__ import annotations

import math
from dataclasses import replace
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
from .dissipation import keeps_clear
from .equilibration import equilibrated
from .poles import PoleSearch, unstable_pole
from .solves import Resolvent

# So many places get one step each, and the best few of them as many as they need.
_PLACES, _PURSUED, _STEPS = 24, 3, 12
# The solves with λE − A and its adjoint at one place, and the singular vectors that are kept.
_LANCZOS_STEPS, _KEPT_VECTORS = 16, 3
# The bisections for the bound that the energy proves; each halves its gap, from 100%.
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
    """The least complex Δ that makes A + Δ unstable, as a `LowRank`."""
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


class _Place(NamedTuple):
    """A position, the scale on which σmin varies there, and the best that is known about it."""

    sigma: float
    boundary: Boundary
    omega: float
    width: float
    basis: Array | None = None


def _searched(sys: DescriptorSystem, region: Region, tol: float) -> Radius:
    """The radius of a matrix that does not split, with the change in factors."""
    resolvent, scaled = Resolvent(sys), equilibrated(sys)
    search = PoleSearch(resolvent, region)
    places = _likely_places(search)
    # σmin belongs to the given units, but poles are found more surely in good ones.
    pole = search.pole or (None if scaled is sys else unstable_pole(Resolvent(scaled), region)[0])
    zero = LowRank(*np.zeros((2, sys.nstates, 1)))
    if pole and pole.is_outside:
        return zero_radius(zero, None, pole.reason(region))
    if pole:
        boundary = min(region.boundaries(), key=lambda b: abs(b.depth(np.array(pole.value))))
        omega = float(boundary.to_axis(np.array(pole.value)).imag)
        places = [_Place(0.0, boundary, omega, math.sqrt(EPS) * (abs(omega) or 1.0))]
    # Most places are given up after one step, so their bases are not kept.
    places = [_improved(resolvent, place)._replace(basis=None) for place in places]
    best = min((_pursued(resolvent, p, tol) for p in _lowest(places, _PURSUED)), key=lambda p: p[0])
    assert best.basis is not None
    point, v = best.boundary.point(best.omega), best.basis[:, :1]
    image = point * (resolvent.E @ v) - sys.A @ v
    value = float(np.linalg.norm(image) * np.linalg.norm(v))
    size = np.linalg.norm(abs(sys.A) @ np.abs(v) + abs(point) * (abs(resolvent.E) @ np.abs(v)))
    upper = value + 2 * EPS * float(size)
    if pole:
        return replace(zero_radius(zero, None, pole.reason(region), upper=upper), exact=False)
    reason = Outcome.POLE_ON_BOUNDARY.worded(noun="pole", region=region) + (
        f"; searched the {len(places)} places where the "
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


def _lowest(places: list[_Place], count: int) -> list[_Place]:
    return sorted(places, key=lambda place: place.sigma)[:count]


def _likely_places(search: PoleSearch) -> list[_Place]:
    """The peaks of ‖(λE − A)⁻¹r‖, and the poles nearest to the boundary in case r misses one."""
    peaks, feet = [], []
    for window, is_final in search:
        if not is_final:
            continue
        omega, boundary = window.samples(), window.boundary
        omega = np.clip(omega, -1 / EPS, 1 / EPS) if boundary.c else omega
        size = np.linalg.norm(window.coordinates(omega), axis=(1, 2))
        poles = boundary.to_axis(window.poles)
        for k in local_maxima(size):
            width = np.abs(1j * omega[k] - poles).min()
            peaks.append(_Place(1 / size[k], boundary, float(omega[k]), float(width)))
        depth = np.abs(boundary.depth(window.poles))
        for k in np.flatnonzero((poles.imag >= window.low) & (poles.imag <= window.high)):
            feet.append(_Place(depth[k], boundary, float(poles[k].imag), abs(poles[k].real)))
    return _lowest(peaks, _PLACES - _PLACES // 3) + _lowest(feet, _PLACES // 3)


def _pursued(resolvent: Resolvent, place: _Place, tol: float) -> _Place:
    before = math.inf
    for _ in range(_STEPS):
        place = _improved(resolvent, place)
        if before - place.sigma <= tol / 100 * place.sigma:
            break
        before = place.sigma
    return place


def _improved(resolvent: Resolvent, place: _Place) -> _Place:
    """Add singular vectors at this place, and move to where the basis does best.

    The first column of the new basis is the vector that does so.
    """
    boundary, A, E = place.boundary, resolvent.sys.A, resolvent.E
    V = _singular_vectors(resolvent, boundary.point(place.omega), place.basis)
    V = np.linalg.qr(V if place.basis is None else np.hstack([place.basis, V]))[0]
    mass, rate = np.split(triangular_factor(np.hstack([E @ V, A @ V])), 2, axis=1)

    def pencils(omega: Array) -> Array:
        return np.asarray(boundary.points(omega)[:, None, None] * mass - rate)

    def height(omega: Array) -> Array:
        return -np.asarray(np.linalg.svd(pencils(omega), compute_uv=False)[:, -1])

    steps = np.geomspace(1e-3, 10.0, 9)
    omega = np.unique(place.omega + place.width * np.r_[0.0, steps, -steps])
    low, high = boundary.span
    omega = np.unique(np.clip(omega, 0.0 if resolvent.is_real else low, high))
    omega, values = climb(height, omega, height(omega), 10 * EPS)
    best = omega[[values.argmax()]]
    turn = adjoint(np.linalg.svd(pencils(best)[0], full_matrices=False)[2])[:, ::-1]
    return place._replace(sigma=float(-values.max()), omega=float(best[0]), basis=V @ turn)


def _singular_vectors(resolvent: Resolvent, point: complex, known: Array | None) -> Array:
    """The last right singular vectors of M = λE − A, by Lanczos on (M*M)⁻¹."""
    n, shift = resolvent.sys.nstates, resolvent.regular_point(point)
    V, W = np.zeros((2, min(_LANCZOS_STEPS, n), n), complex)
    v = np.random.default_rng(0).standard_normal(n) if known is None else known[:, 0]
    for k in range(len(V)):
        before = np.linalg.norm(v)
        for _ in range(2):
            v = v - (V[:k] @ v.conj()).conj() @ V[:k]
        if np.linalg.norm(v) <= 10 * EPS * before:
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

    def holds(distance: float) -> bool:
        return all(keeps_clear(sys, boundary, distance) for boundary in region.boundaries())

    if not (value and holds(0.0)):
        return 0.0
    if holds(high := value * (1 - tol / 2)):
        return high
    low = 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
