"""Split off the poles on the boundary, and test that their part of G is lossless.

Method. A reordered Schur form and a Sylvester equation separate them from the other poles.
Each cluster must act as a simple pole, with a Hermitian, positive semidefinite residue (in
discrete time, residue over pole). Such terms add nothing to G + G* on the boundary. A rigid-body
Jordan block is one cluster, however rounding has split it, and counts as simple if its
higher-order terms are uncontrollable or unobservable.

Below, err(p) is the error bound of a pole p, and `y`, `x` are left and right bases of a cluster's
invariant subspace, with y x = I. Its residue is then (C x)(y B), and `noise` bounds the error of
that residue.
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

# The error bound of a residue takes each entry of A, B and C to be off by _UNITS · ε, relatively.
# That allows for data that have been through a few transformations. A larger value would excuse
# more defects of a residue, though never beyond the ceiling.
_UNITS = 50
# A pole that counts as on the boundary may really lie err(p) inside it, with a resonance of height
# ‖residue‖/err(p). If that is ≤ _FAINT · (typical gain), it need not dominate G, so its residue
# decides no verdict.
_FAINT = 10
# Poles p and q form a cluster if
# |p − q| ≤ _CLUSTER_FACTOR · (err(p) + err(q)) + _CLUSTER_UNITS · ε‖A‖_F. Rounding splits a
# multiple pole by about its error bounds; the second term covers the backward error of the Schur
# form.
_CLUSTER_FACTOR, _CLUSTER_UNITS = 4, 100
# With distances from s = 0 (z = 1), a pole is an integrator if
# |p| ≤ _INTEGRATOR_FACTOR · err(p) + _INTEGRATOR_RTOL · median|p|. Its modulus is then rounding
# error, and no time scale. The second term is for poles whose err is given as 0.
_INTEGRATOR_FACTOR, _INTEGRATOR_RTOL = 10, 1e-12
# A higher-order term counts if it exceeds _REPEATED · (the error bound of the residue). It has a
# factor A − pI more than the residue, whose errors that bound leaves out. An empirical margin.
_REPEATED = 20
# Computing a pole and its distance from the boundary errs by up to _POLE_UNITS · ε|p|: a few
# roundings each, with a margin. That much of the distance is disregarded.
_POLE_UNITS = 16
# The resolvent of the other poles is evaluated _BESIDE · (distance to the nearest) away from the
# cluster. There λI − A is nonsingular, and their terms are within about 10% of those at the pole.
_BESIDE = 0.1
# The corrected mean of a cluster is taken to be within _SECOND_ORDER · ε² · ‖y‖‖x‖‖A‖: the square
# of a first-order error of 100 ε.
_SECOND_ORDER = 1e4
# For n ≤ _MOST_EXACT, an exact determinant modulo a prime is cheap enough to try. Beyond it, a
# rigid-body pair on the boundary to second order is taken to be on it.
_MOST_EXACT = 200


@dataclass(frozen=True)
class Cluster:
    """Poles at one point: bases of their invariant subspace, and their residue's error bound."""

    pole: complex
    left: Array
    right: Array
    noise: float


@dataclass(frozen=True)
class Split:
    """G = lossless + rest, where the first adds nothing to G + G* unless there is a `fault`.

    The states of `rest` are `rest_left` times the model's, and `rest_right` maps them back. `fault`
    is (pole, a phrase for what is wrong with it). `visible` is a controllable and observable pole
    on the boundary, if there is one. `undecided_pole` is one on which no verdict can rest: it is
    not within the ceiling of the boundary, or its residue is too small (`_FAINT`).
    """

    clusters: list[Cluster]
    rest: Realization
    rest_left: Array
    rest_right: Array
    fault: tuple[complex, str] | None
    visible: complex | None
    undecided_pole: complex | None


class DataErrors(NamedTuple):
    """What is known about the rounding of the user's data.

    Error bounds of residues are multiplied by `condition`, the condition number of the data
    relative to that of A. They are capped at ceiling · max(‖residue‖, gain · pole scale), where
    `gain` is the typical gain.
    """

    condition: float = 1.0
    ceiling: float = math.inf
    gain: float = 0.0
    # True for a realization of our own, whose small entries are as accurate as its large ones.
    is_entrywise: bool = False


class Part(NamedTuple):
    """An invariant subspace, on which A acts as `matrix` = left · A · right."""

    left: Array
    matrix: Array
    right: Array

    def of(self, system: Realization) -> Realization:
        """The model's projection on this subspace: (matrix, left · B, C · right, D)."""
        rounding = EPS + system.spectrum.rounding
        ports = self.left @ system.B, system.C @ self.right, system.D
        return Realization.computed(self.matrix, *ports, rounding)


def separate(spectrum: Spectrum, chosen: Array) -> tuple[Part, Part]:
    """The invariant subspace of the poles in the mask `chosen`, and that of the others.

    The Schur form is reordered to [[T11, T12], [0, T22]], and T11 X − X T22 = −T12 decouples it.
    For a real A, a chosen pole takes its conjugate along.
    """
    if chosen.all() or not chosen.any():
        identity = np.eye(len(chosen))
        whole = Part(identity, spectrum.A, identity)
        empty = Part(identity[:0], identity[:0, :0], identity[:, :0])
        return (whole, empty) if chosen.all() else (empty, whole)
    T, U = spectrum.quasi_schur
    trsen, trsyl = scipy.linalg.get_lapack_funcs(("trsen", "trsyl"), (T,))
    T, U, *_, k, _, _, _ = trsen(chosen[_schur_order(spectrum)].astype(np.int32), T, U, job="N")
    if k == len(T):  # the others were the conjugates of chosen poles
        return separate(spectrum, np.ones(k, dtype=bool))
    X, scale, _ = trsyl(T[:k, :k], T[k:, k:], -T[:k, k:], isgn=-1)
    X, first, second = X / scale, U[:, :k], U[:, k:]
    return (
        Part(adjoint(first) - X @ adjoint(second), T[:k, :k], first),
        Part(adjoint(second), T[k:, k:], second + first @ X),
    )


def _schur_order(spectrum: Spectrum) -> Array:
    """For each diagonal entry of the Schur form, which pole it is."""
    distance = np.abs(np.diag(spectrum.schur[0])[:, None] - spectrum.poles)
    return np.asarray(scipy.optimize.linear_sum_assignment(distance)[1])


def _clusters(spectrum: Spectrum, marked: Array, errors: Array) -> list[tuple[Array, Array, Array]]:
    """(members, left, right) for each set of marked poles that are too close to tell apart."""
    indices, poles = np.flatnonzero(marked), spectrum.poles[marked]
    reach = _CLUSTER_FACTOR * (errors[marked, None] + errors[marked])
    near = np.abs(poles[:, None] - poles) <= reach + _CLUSTER_UNITS * EPS * frobenius(spectrum.A)
    count, labels = connected_components(near, directed=False)
    groups = [indices[labels == label] for label in range(count)]
    if spectrum.is_modal:
        return [(k, spectrum.modes.left[k], spectrum.modes.right[:, k]) for k in groups]
    # The eigenvectors of a Jordan block would spoil the left eigenvectors of all other poles.
    found, everything = [], np.arange(len(marked))
    triangular, place = Spectrum(spectrum.schur[0]), _schur_order(spectrum)
    for members in groups:
        part, U = separate(triangular, np.isin(everything, members)[place])[0], spectrum.schur[1]
        found.append((members, part.left @ adjoint(U), U @ part.right))
    return found


def pole_scales(spectrum: Spectrum, boundary: Boundary, errors: Array) -> Array:
    """The rate to which each pole's tolerances are relative: its distance from s = 0 (z = 1).

    An integrator takes that of the slowest other pole, or the norm of A (of A − I) if there is
    none.
    """
    size = np.abs(spectrum.poles - boundary.point(0.0))
    clear = size[size > _INTEGRATOR_FACTOR * errors + _INTEGRATOR_RTOL * np.median(size)]
    if not clear.size:
        clear = np.array([frobenius(spectrum.A - boundary.point(0.0) * np.eye(len(size))) or 1.0])
    return np.asarray(np.maximum(size, clear.min()))


def split(
    response: Response, marked: Array, errors: Array | None = None, data: DataErrors | None = None
) -> Split:
    """Separate the poles in the mask `marked`, and test their residues.

    `errors` are the poles' error bounds, by default those of the spectrum.
    """
    system, spectrum, boundary = response.system, response.spectrum, response.boundary
    errors = spectrum.pole_errors(boundary) if errors is None else errors
    data, scales = data or DataErrors(), pole_scales(spectrum, boundary, errors)
    others, size = separate(spectrum, marked)[1], frobenius(system.A)
    constant = np.zeros(system.D.shape, dtype=complex)
    fault, visible, undecided, clusters = None, None, None, []
    for members, y, x in _clusters(spectrum, marked, errors):
        pole, scale = complex(spectrum.poles[members].mean()), float(scales[members].max())
        distance = np.abs(np.delete(spectrum.poles, members) - pole).min(initial=np.inf)
        B, C = y @ system.B, system.C @ x
        # On a circle it is residue/pole that must be Hermitian; a wide cluster's mean may be 0.
        residue = C @ B / (pole if boundary.is_circle and pole else 1.0)
        noise = _residue_noise(response, y, x, pole, distance, data)
        cap = data.ceiling * max(frobenius(residue), data.gain * scale, 1e-300)
        noise = min(noise * data.condition, cap)
        clusters.append(Cluster(pole=pole, left=y, right=x, noise=noise))
        # On a circle, K p/(z − p) = (K/2)(z + p)/(z − p) − K/2, and only the first term is
        # lossless.
        constant += residue / 2 * boundary.is_circle
        is_faint = noise < frobenius(residue) <= _FAINT * errors[members].min() * data.gain
        if frobenius(residue) > noise and not is_faint:
            visible = pole
        nilpotent = y @ system.A @ x - pole * np.eye(len(y))
        # Higher-order terms must be within rounding of A, and within the ceiling at this pole.
        limits = (size or 1.0, _REPEATED * noise), (scale, cap)
        if any(_is_repeated(nilpotent, B, C, rate, limit) for rate, limit in limits):
            fault, visible = (pole, "is not simple"), pole
        elif is_faint:
            undecided = pole
        elif not fault and (problem := residue_problem(residue, noise)):
            fault = pole, f"has a residue that is {problem}"
        # The cluster must be within the ceiling of the boundary, and of one point. A double pole
        # splits by the square root of what moves a simple one, hence the square.
        offset = abs(boundary.depth(np.array(pole))) - _POLE_UNITS * EPS * abs(pole)
        splitting = np.abs(spectrum.poles[members] - pole).max() ** 2 / scale
        if max(offset, splitting) > data.ceiling * scale:
            undecided = pole
    return Split(
        clusters=clusters,
        rest=others.of(system).offset(-constant.real if system.is_real else -constant),
        rest_left=others.left,
        rest_right=others.right,
        fault=fault,
        visible=visible,
        undecided_pole=undecided,
    )


def _residue_noise(
    response: Response, y: Array, x: Array, pole: complex, distance: float, data: DataErrors
) -> float:
    """A bound on ‖error of the residue‖_F, from rounding of each entry and from our own errors.

    With errors δC of C x and δB of y B, it is δC ‖yB‖ + ‖Cx‖ δB + δC δB, plus a term for D.
    `distance` is that to the nearest pole outside the cluster. The residuals A x − x (yAx),
    y A − (yAx) y and y x − I measure our own errors, and count four times, as a margin.
    """
    (A, B, C, _), spectrum = response.system.matrices, response.spectrum
    yB, Cx, reduced = y @ B, C @ x, y @ A @ x
    on_C, on_B = _UNITS * EPS * np.abs(C) @ np.abs(x), _UNITS * EPS * np.abs(y) @ np.abs(B)
    if math.isfinite(distance):
        # A change of A mixes the other poles in, through their resolvent.
        beside = pole + _BESIDE * distance * complex(response.boundary.outward(np.array(pole)))
        others_B = spectrum.solve(np.full(B.shape[1], beside), B - x @ yB)
        others_C = spectrum.solve(np.full(len(C), beside), adjoint(C - Cx @ y), conjugated=True)
        error = _UNITS * spectrum.entry_error
        on_C += np.abs(others_C).T @ (error @ np.abs(x) + 4 * np.abs(A @ x - x @ reduced))
        on_B += (np.abs(y) @ error + 4 * np.abs(y @ A - reduced @ y)) @ np.abs(others_B)
    left, right = frobenius(on_C), frobenius(on_B)
    if not data.is_entrywise:
        left += _UNITS * EPS * frobenius(C) * frobenius(x)
        right += _UNITS * EPS * frobenius(y) * frobenius(B)
    left += 4 * frobenius(Cx) * frobenius(y @ x - np.eye(len(y)))
    # A realization of num/den gets C from num − D · den, which leaves about ε |D| |pole| in the
    # residue. The typical gain stands for |D|.
    on_D = _UNITS * EPS * data.gain * abs(pole)
    return left * frobenius(yB) + frobenius(Cx) * right + left * right + on_D


def _is_repeated(nilpotent: Array, B: Array, C: Array, rate: float, noise: float) -> bool:
    """Whether a term C Nᵏ B/(λ − pole)ᵏ⁺¹ with k ≥ 1 shows in G: ‖C Nᵏ B‖_F > noise · rateᵏ."""
    for _ in range(len(nilpotent) - 1):
        B = nilpotent @ B / rate
        if frobenius(C @ B) > noise:
            return True
    return False


def residue_problem(residue: Array, noise: float) -> str:
    """Why a matrix is not Hermitian and positive semidefinite to within `noise`; "" if it is."""
    if residue.shape[0] != residue.shape[1] or frobenius(residue - adjoint(residue)) > 2 * noise:
        return "not Hermitian" if residue.size > 1 else "not real"
    if np.linalg.eigvalsh(hermitian_part(residue))[0] < -noise:
        return "not positive semidefinite" if residue.size > 1 else "negative"
    return ""


def reaches_boundary(spectrum: Spectrum, boundary: Boundary) -> bool:
    """Whether a pole certainly lies on or beyond the boundary, and not a rounding error inside.

    The mean of a cluster is well conditioned, and its residual in extended precision makes it
    exact to second order. If it is not inside the region, one of its poles is not. A mean within
    `_SECOND_ORDER` of the boundary counts as on it, unless `_is_split_integrator`.
    """
    sides = spectrum.sides(boundary)
    if (sides < 0).any() or not (sides == 0).any():
        return bool((sides < 0).any())
    for members, y, x in _clusters(spectrum, sides == 0, spectrum.pole_errors(boundary)):
        reduced = y @ spectrum.A @ x
        high, *low = image(spectrum, x)
        back = -product(x[None], reduced[None], 2)
        residual = total([high, back[0], *low, back[1]], 2)[0]
        mean = np.array([np.trace(reduced) / len(reduced)])
        # The true mean is mean + rest/k, for k poles: the rounding of the trace, and the
        # first-order correction trace(y · residual).
        rest = total([*np.diag(reduced)[:, None], *[-mean] * len(reduced)], 2)[0]
        rest = rest + np.trace(y @ residual)
        depth = precise_depth(boundary, mean) - (rest / boundary.outward(mean)).real / len(reduced)
        size = frobenius(y) * frobenius(x) * frobenius(spectrum.A[np.ix_(members, members)])
        side = side_of(depth[0], (_SECOND_ORDER * EPS**2) * max(size, frobenius(reduced)))
        if side < 0 or (side == 0 and not _is_split_integrator(spectrum, members, boundary)):
            return True
    return False


def _is_split_integrator(spectrum: Spectrum, members: Array, boundary: Boundary) -> bool:
    """Whether rounding of the data has split a multiple pole at s = 0 (z = 1).

    If that point is provably no eigenvalue of the given A, the poles may be stable by less than the
    error of their corrected mean.
    """
    origin, A = boundary.point(0.0).real, spectrum.A
    is_data = not (spectrum.rounding or spectrum.is_sparse or np.iscomplexobj(A))
    distance = np.abs(spectrum.poles[members] - origin)
    is_integrator = len(members) > 1 and (distance <= spectrum.pole_errors(boundary)[members]).all()
    return bool(is_data and is_integrator and len(A) <= _MOST_EXACT and is_no_eigenvalue(A, origin))


def instability(spectrum: Spectrum, region: Region, noun: str = "pole") -> Reason | None:
    """Why the spectrum is not inside the region; None if it is."""
    for boundary in region.boundaries():
        sides = spectrum.sides(boundary)
        if (sides <= 0).any():
            k = np.argmin(np.where(sides == sides.min(), boundary.depth(spectrum.poles), np.inf))
            pole = pole_text(spectrum.poles[k])
            return pole_not_inside(pole, region, is_outside=bool(sides[k]), noun=noun)
    return None
