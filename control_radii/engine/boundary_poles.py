"""Split off the poles on the boundary, and test that they store energy without making any.

Method. A reordered Schur form and a Sylvester equation separate them from the other poles.
Each cluster must act as a simple pole, with a Hermitian, positive semidefinite residue (in
discrete time, residue over pole). Such terms add nothing to G + G* on the boundary. A rigid-body
Jordan block is one cluster, however rounding has split it, and is simple if its ports see it so.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.sparse.csgraph import connected_components

from ..linalg.arrays import EPS, Array, adjoint, frobenius, hermitian_part
from ..linalg.boundary import Boundary, side_of
from ..linalg.extended import is_no_eigenvalue, product, total
from ..linalg.realization import Realization
from ..linalg.spectrum import Spectrum
from ..models.regions import Region
from ..results import pole_text
from ..results.outcomes import Reason, pole_not_inside
from .enclosure import image, precise_depth
from .response import Response

# A residue is noise up to the effect of so many units of rounding.
_UNITS = 50
# A pole decides a verdict only if its resonance is sure to exceed the typical gain this often.
_FAINT = 10
# Poles are one cluster within so many times their doubts, plus so many units of rounding of A.
_CLUSTER_DOUBTS, _CLUSTER_UNITS = 4, 100
# A pole is an integrator within so many times its doubt, plus this share of the median pole.
_INTEGRATOR_DOUBTS, _INTEGRATOR_SHARE = 10, 1e-12
# The term of a double pole carries the errors of A as well, so it must top the noise this often.
_REPEATED = 20
# Computing a pole and its distance from the boundary costs so many units of rounding.
_POLE_UNITS = 16
# At this share of the way to the next pole, the others' resolvent is as at the pole itself.
_BESIDE = 0.1
# A cluster's corrected mean is left with a second-order error, of up to so many times EPS².
_SECOND_ORDER = 1e4
# Up to this order, a determinant in integers takes a few milliseconds.
_MOST_EXACT = 200


@dataclass(frozen=True)
class Cluster:
    """Poles at one point: bases of their invariant subspace, and the noise in their residue."""

    pole: complex
    left: Array
    right: Array
    noise: float


@dataclass(frozen=True)
class Split:
    """G = lossless + rest, where the first adds nothing to G + G* unless there is a fault.

    The states of `rest` are `rest_left` times the model's. `visible` is a pole on the boundary
    that shows in G, if any does. `vague` is one that is not known to be close enough to it
    for the verdict to rest on that.
    """

    clusters: list[Cluster]
    rest: Realization
    rest_left: Array
    rest_right: Array
    fault: tuple[complex, str] | None
    visible: complex | None
    undecided_pole: complex | None


class DataErrors(NamedTuple):
    """How much more fragile the data are than A, and the ceiling as a share of the gain."""

    fragility: float = 1.0
    share: float = math.inf
    gain: float = 0.0
    # True for a realization of our own, whose small entries are as accurate as its large ones.
    is_entrywise: bool = False


class Part(NamedTuple):
    """An invariant subspace, on which A acts as `matrix` = left · A · right."""

    left: Array
    matrix: Array
    right: Array

    def of(self, system: Realization) -> Realization:
        rounding = EPS + system.spectrum.rounding
        ports = self.left @ system.B, system.C @ self.right, system.D
        return Realization.computed(self.matrix, *ports, rounding)


def separate(spectrum: Spectrum, chosen: Array) -> tuple[Part, Part]:
    """The invariant subspace of the chosen poles, and that of the others."""
    if chosen.all() or not chosen.any():
        identity = np.eye(len(chosen))
        parts = (
            Part(identity, spectrum.A, identity),
            Part(identity[:0], identity[:0, :0], identity[:, :0]),
        )
        return parts if chosen.all() else parts[::-1]
    T, U = spectrum.quasi_schur
    trsen, trsyl = scipy.linalg.get_lapack_funcs(("trsen", "trsyl"), (T,))
    T, U, *_, k, _, _, _ = trsen(chosen[_places(spectrum)].astype(np.int32), T, U, job="N")
    if k == len(T):  # the others were the conjugates of chosen poles
        return separate(spectrum, np.ones(k, dtype=bool))
    X, scale, _ = trsyl(T[:k, :k], T[k:, k:], -T[:k, k:], isgn=-1)
    X, first, second = X / scale, U[:, :k], U[:, k:]
    return (
        Part(adjoint(first) - X @ adjoint(second), T[:k, :k], first),
        Part(adjoint(second), T[k:, k:], second + first @ X),
    )


def _places(spectrum: Spectrum) -> Array:
    """For each diagonal entry of the Schur form, which pole it is."""
    distance = np.abs(np.diag(spectrum.schur[0])[:, None] - spectrum.poles)
    return np.asarray(scipy.optimize.linear_sum_assignment(distance)[1])


def _clusters(spectrum: Spectrum, marked: Array, doubt: Array) -> list[tuple[Array, Array, Array]]:
    """(members, left, right) for each set of marked poles that are too close to tell apart."""
    indices, poles = np.flatnonzero(marked), spectrum.poles[marked]
    reach = _CLUSTER_DOUBTS * (doubt[marked, None] + doubt[marked])
    near = np.abs(poles[:, None] - poles) <= reach + _CLUSTER_UNITS * EPS * frobenius(spectrum.A)
    count, labels = connected_components(near, directed=False)
    groups = [indices[labels == label] for label in range(count)]
    if spectrum.is_modal:
        return [(k, spectrum.modes.left[k], spectrum.modes.right[:, k]) for k in groups]
    # The eigenvectors of a Jordan block would spoil the left eigenvectors of all other poles.
    found, everything = [], np.arange(len(marked))
    twin, place = Spectrum(spectrum.schur[0]), _places(spectrum)
    for members in groups:
        part, U = separate(twin, np.isin(everything, members)[place])[0], spectrum.schur[1]
        found.append((members, part.left @ adjoint(U), U @ part.right))
    return found


def pole_scales(spectrum: Spectrum, boundary: Boundary, doubt: Array) -> Array:
    """The rate against which each pole's position is judged; an integrator takes the next one's."""
    size = np.abs(spectrum.poles - boundary.point(0.0))
    clear = size[size > _INTEGRATOR_DOUBTS * doubt + _INTEGRATOR_SHARE * np.median(size)]
    if not clear.size:
        clear = np.array([frobenius(spectrum.A - boundary.point(0.0) * np.eye(len(size))) or 1.0])
    return np.asarray(np.maximum(size, clear.min()))


def split(
    response: Response,
    on_boundary: Array,
    doubt: Array | None = None,
    leeway: DataErrors | None = None,
) -> Split:
    """Separate the marked poles, which may be off by `doubt`, and test their residues."""
    system, spectrum, boundary = response.system, response.spectrum, response.boundary
    doubt = spectrum.pole_errors(boundary) if doubt is None else doubt
    leeway, scales = leeway or DataErrors(), pole_scales(spectrum, boundary, doubt)
    others, size = separate(spectrum, on_boundary)[1], frobenius(system.A)
    constant = np.zeros(system.D.shape, dtype=complex)
    fault, visible, vague, clusters = None, None, None, []
    for members, y, x in _clusters(spectrum, on_boundary, doubt):
        pole, scale = complex(spectrum.poles[members].mean()), float(scales[members].max())
        distance = np.abs(np.delete(spectrum.poles, members) - pole).min(initial=np.inf)
        B, C = y @ system.B, system.C @ x
        residue = C @ B / (pole if boundary.c and pole else 1.0)  # a cloud may centre on 0
        noise = _residue_noise(response, y, x, pole, distance, leeway)
        ceiling = leeway.share * max(frobenius(residue), leeway.gain * scale, 1e-300)
        noise = min(noise * leeway.fragility, ceiling)
        clusters.append(Cluster(pole, y, x, noise))
        constant += residue / 2 * bool(boundary.c)
        # A pole that may as well be stable by `doubt` could then add too little to matter.
        is_faint = noise < frobenius(residue) <= _FAINT * doubt[members].min() * leeway.gain
        if frobenius(residue) > noise and not is_faint:
            visible = pole
        nilpotent = y @ system.A @ x - pole * np.eye(len(y))
        if _is_repeated(nilpotent, B, C, size or 1.0, _REPEATED * noise) or _is_repeated(
            nilpotent, B, C, scale, ceiling
        ):
            fault, visible = (pole, "is not simple"), pole
        elif is_faint:
            vague = pole
        elif not fault and (problem := residue_problem(residue, noise)):
            fault = pole, f"has a residue that is {problem}"
        # A double pole splits by the square root of what moves a simple one.
        offset = abs(boundary.depth(np.array(pole))) - _POLE_UNITS * EPS * abs(pole)
        spread = np.abs(spectrum.poles[members] - pole).max() ** 2 / scale
        if max(offset, spread) > leeway.share * scale:
            vague = pole
    rest = others.of(system).offset(-constant.real if system.is_real else -constant)
    return Split(clusters, rest, others.left, others.right, fault, visible, vague)


def _residue_noise(
    response: Response, y: Array, x: Array, pole: complex, distance: float, leeway: DataErrors
) -> float:
    """The first-order effect on a residue of rounding each entry, and of our own errors."""
    (A, B, C, _), spectrum = response.system.matrices, response.spectrum
    drives, sees, small = y @ B, C @ x, y @ A @ x
    on_C, on_B = _UNITS * EPS * np.abs(C) @ np.abs(x), _UNITS * EPS * np.abs(y) @ np.abs(B)
    if math.isfinite(distance):
        # A change of A mixes the other poles in, through their resolvent.
        beside = pole + _BESIDE * distance * complex(response.boundary.outward(np.array(pole)))
        driven = spectrum.solve(np.full(B.shape[1], beside), B - x @ drives)
        seen = spectrum.solve(np.full(len(C), beside), adjoint(C - sees @ y), conjugated=True)
        error = _UNITS * spectrum.entry_error
        on_C += np.abs(seen).T @ (error @ np.abs(x) + 4 * np.abs(A @ x - x @ small))
        on_B += (np.abs(y) @ error + 4 * np.abs(y @ A - small @ y)) @ np.abs(driven)
    left, right = frobenius(on_C), frobenius(on_B)
    if not leeway.is_entrywise:
        left += _UNITS * EPS * frobenius(C) * frobenius(x)
        right += _UNITS * EPS * frobenius(y) * frobenius(B)
    left += 4 * frobenius(sees) * frobenius(y @ x - np.eye(len(y)))
    # In a fraction, C is what is left after taking D times the denominator away.
    on_D = _UNITS * EPS * leeway.gain * abs(pole)
    return left * frobenius(drives) + frobenius(sees) * right + left * right + on_D


def _is_repeated(nilpotent: Array, B: Array, C: Array, rate: float, noise: float) -> bool:
    """Whether a term 1/(λ − pole)^k with k > 1 shows in the transfer function."""
    for _ in range(len(nilpotent) - 1):
        B = nilpotent @ B / rate
        if frobenius(C @ B) > noise:
            return True
    return False


def residue_problem(residue: Array, noise: float) -> str:
    """Why a matrix is not Hermitian and positive semidefinite; empty if it is."""
    if residue.shape[0] != residue.shape[1] or frobenius(residue - adjoint(residue)) > 2 * noise:
        return "not Hermitian" if residue.size > 1 else "not real"
    if np.linalg.eigvalsh(hermitian_part(residue))[0] < -noise:
        return "not positive semidefinite" if residue.size > 1 else "negative"
    return ""


def reaches_boundary(spectrum: Spectrum, boundary: Boundary) -> bool:
    """Whether a pole certainly lies on or beyond the boundary, and not a rounding error inside.

    The mean of a cluster is well conditioned, and its residual in extended precision makes it
    exact to second order. If it is not inside the region, one of its poles is not.
    """
    sides = spectrum.sides(boundary)
    if (sides < 0).any() or not (sides == 0).any():
        return bool((sides < 0).any())
    for members, y, x in _clusters(spectrum, sides == 0, spectrum.pole_errors(boundary)):
        small = y @ spectrum.A @ x
        high, *low = image(spectrum, x)
        back = -product(x[None], small[None], 2)
        residual = total([high, back[0], *low, back[1]], 2)[0]
        mean = np.array([np.trace(small) / len(small)])
        rest = total([*np.diag(small)[:, None], *[-mean] * len(small)], 2)[0] + np.trace(
            y @ residual
        )
        depth = precise_depth(boundary, mean) - (rest / boundary.outward(mean)).real / len(small)
        size = frobenius(y) * frobenius(x) * frobenius(spectrum.A[np.ix_(members, members)])
        room = (_SECOND_ORDER * EPS**2) * max(size, frobenius(small))
        side = side_of(depth[0], room)
        if side < 0 or (side == 0 and not _is_split_at_rest(spectrum, members, boundary)):
            return True
    return False


def _is_split_at_rest(spectrum: Spectrum, members: Array, boundary: Boundary) -> bool:
    """Whether rounded data have parted a rigid-body pair, which may be stable to second order."""
    origin, A = boundary.point(0.0).real, spectrum.A
    is_data = not (spectrum.rounding or spectrum.is_sparse or np.iscomplexobj(A))
    distance = np.abs(spectrum.poles[members] - origin)
    is_at_rest = len(members) > 1 and (distance <= spectrum.pole_errors(boundary)[members]).all()
    return bool(is_data and is_at_rest and len(A) <= _MOST_EXACT and is_no_eigenvalue(A, origin))


def instability(spectrum: Spectrum, region: Region, noun: str = "pole") -> Reason | None:
    """Why the spectrum is not inside the region; None if it is."""
    for boundary in region.boundaries():
        sides = spectrum.sides(boundary)
        if (sides <= 0).any():
            k = np.argmin(np.where(sides == sides.min(), boundary.depth(spectrum.poles), np.inf))
            pole = pole_text(spectrum.poles[k])
            return pole_not_inside(pole, region, is_outside=bool(sides[k]), noun=noun)
    return None
