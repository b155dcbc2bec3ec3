"""States in which double precision does justice to a model.

Purpose. Companion forms, fast sampling and long cascades give realizations in which one unit
of rounding moves poles and gain by any amount, although the data define both exactly.

Method. Two changes of the states are repeated while they help. Neither changes the model.
1. Each state is scaled by a power of two, until it is as strongly driven as it is seen.
2. A diagonal block that is far from normal is made input normal: the entries of its response
   become orthonormal. The triangular factor comes from a Gramian in doubles, and may be
   crude. It is applied in extended precision, so each round gains about seven digits.
Both keep a block triangular form, and the relative degree of a companion form.

Cost. Nothing but the eigenvalue problem that every caller needs, for a well-conditioned model.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
from slycot.exceptions import SlycotError

from .arrays import EPS, Array, adjoint, frobenius, power_of_two, triangular_factor
from .boundary import Boundary, resolving_frequencies
from .gramians import controllability_factor
from .precise import Pencil
from .realization import Realization
from .spectrum import Spectrum
from .triangular import back_substitute

# A block is left alone up to this excess of its resolvent over that of a normal matrix.
_NONNORMAL = 1e3
# The same for a block with a rigid body. Better states would resolve its double pole, but only
# to show how the rows of a stiffness matrix were rounded.
_NONNORMAL_AT_REST = 1e6
# States are rescaled if that lowers the bound on the error of G by this factor.
_WORTHWHILE = 1e2
# The condition number of one round's change of states; doubles resolve no more of a Gramian.
_LONGEST_STEP = 1e7
_MOST_ROUNDS = 10
# Three limbs leave 1e-16 after a condition number of 1e30.
_LIMBS = 3
# A pole whose doubt exceeds this share of A is multiple: a simple one has only a few units.
_CLOUD = 1e-11
# A pole is marginal within so many doubts of the boundary, if its doubt is below this share of A; a
# larger doubt is ill conditioning, which better states can mend.
_MARGINAL_DOUBTS, _LOCATED = 10, 1e-6
# Its clearance is this share of the way to the next pole; those within so many doubts are its
# twins.
_CLEARANCE, _TWIN_DOUBTS = 1e-2, 100
# The resolvent is probed this share of the clearance beyond the boundary, where no pole lies.
_STANDOFF = 0.2
# A state that does not show in G gets this share of the strongest one's size.
_FAINT = 1e-2
# A pole is moved at most this share of the way to a circle's centre, where it has no direction.
_DEEPEST = 0.9
# A shift that starts at this share of A, and grows fourfold so often, ends far beyond all poles.
_LEAST_SHIFT, _MOST_SHIFTS = 100 * EPS, 30


class Conditioned(NamedTuple):
    """`core` = left · model · right. `plain` is the spectrum of the model, merely scaled."""

    core: Realization
    left: Array
    right: Array
    plain: Spectrum


def conditioned(pencil: Pencil, boundary: Boundary) -> Conditioned:
    """The best states that can be found for a pencil whose E is close to the identity."""
    core = pencil.rounded()
    scale = core.balancing()
    core = core.rescaled(scale)
    if _is_clearly_good(core, boundary):
        return Conditioned(core, *pencil.maps(scale), core.spectrum)
    pencil, core = _well_scaled(pencil.rescaled(scale), core, boundary)
    plain = Conditioned(core, *pencil.maps(), core.spectrum)
    for round_ in range(_MOST_ROUNDS):
        if _is_clearly_good(core, boundary):
            break
        excess = nonnormality(core.spectrum, boundary)
        right = _input_normal_basis(core, boundary, excess > _tolerated(core, boundary))
        if right is None:
            break
        if not round_:
            pencil = replace(pencil, rounding=pencil.rounding * excess.max())
        pencil = pencil.transformed(_inverse_by_blocks(pencil, core, right), right, _LIMBS)
        pencil, core = _well_scaled(pencil, pencil.rounded(), boundary)
    if core is plain.core or _has_multiple_pole_on(boundary, core.spectrum):
        return plain
    return Conditioned(core, *pencil.maps(), plain.plain)


def _tolerated(system: Realization, boundary: Boundary) -> Array:
    """The nonnormality up to which each block is left alone."""
    spectrum = system.spectrum
    is_at_rest = np.abs(spectrum.poles - boundary.point(0.0)) <= spectrum.pole_errors(boundary)
    is_at_rest &= _clearances(spectrum, boundary)[1]
    count = np.bincount(spectrum.blocks.labels, is_at_rest)
    return np.where(count == 2, _NONNORMAL_AT_REST, _NONNORMAL)


def _well_scaled(
    pencil: Pencil, core: Realization, boundary: Boundary
) -> tuple[Pencil, Realization]:
    """States smaller than the rounding of the others take one more round for each 16 digits."""
    for _ in range(_MOST_ROUNDS):
        if _is_clearly_good(core, boundary) or (scale := _better_scale(core, boundary)) is None:
            break
        pencil, core = pencil.rescaled(scale), core.rescaled(scale)
    return pencil, core


def _has_multiple_pole_on(boundary: Boundary, spectrum: Spectrum) -> bool:
    """No states resolve a triple pole there, and those that try spoil the response elsewhere."""
    doubt = spectrum.pole_errors(boundary)
    is_cloud = (spectrum.sides(boundary) == 0) & (doubt > _CLOUD * np.abs(spectrum.A).max())
    poles = spectrum.poles[is_cloud]
    return bool(((np.abs(poles[:, None] - poles) <= 4 * doubt[is_cloud]).sum(axis=0) > 2).any())


def _is_clearly_good(system: Realization, boundary: Boundary) -> bool:
    """Whether the modes are nearly orthogonal, and the strongest is both driven and seen."""
    spectrum = system.spectrum
    if not system.n:
        return True
    if not spectrum.is_modal or spectrum.condition.max() > _NONNORMAL:
        return False
    weight = np.maximum(np.abs(boundary.depth(spectrum.poles)), EPS * spectrum.magnitude.max())
    weight = np.where(weight > 0, weight, 1.0) ** -0.5
    driven = np.linalg.norm(spectrum.basis[1] @ system.B, axis=1) * weight
    seen = np.linalg.norm(system.C @ spectrum.basis[0], axis=0) * weight
    return bool(driven.max() * seen.max() <= _NONNORMAL * (driven * seen).max())


def _clearances(spectrum: Spectrum, boundary: Boundary) -> tuple[Array, Array]:
    """Each pole's distance from the boundary, and which are on it.

    For those, a share of the distance to the next pole stands in: no choice of states helps
    closer by, and the split of a rigid-body Jordan block must not pass for ill conditioning.
    """
    poles, doubt = spectrum.poles, spectrum.pole_errors(boundary)
    depth, size = np.abs(boundary.depth(poles)), np.abs(spectrum.A).max() or 1.0
    is_marginal = spectrum.sides(boundary, _MARGINAL_DOUBTS * doubt) == 0
    is_marginal &= doubt <= _LOCATED * size
    gaps = np.abs(poles[is_marginal, None] - poles)
    gaps[gaps <= _TWIN_DOUBTS * doubt[is_marginal, None]] = size
    depth[is_marginal] = _CLEARANCE * gaps.min(axis=1, initial=size)
    return np.maximum(depth, EPS * (np.abs(poles) + doubt)), is_marginal


def nonnormality(spectrum: Spectrum, boundary: Boundary) -> Array:
    """For each block, about how much larger its resolvent is on the boundary than its poles say."""
    members, condition = spectrum.blocks.members, spectrum.block_condition
    if spectrum.is_block_diagonal and spectrum.is_modal:
        excess = np.ones(len(members))
        np.maximum.at(excess, spectrum.blocks.labels, condition)
        return excess
    clearance, is_marginal = _clearances(spectrum, boundary)
    outside = boundary.depth(spectrum.poles) + clearance * np.where(is_marginal, 1.0, _STANDOFF)
    points = spectrum.poles + boundary.outward(spectrum.poles) * outside
    excess, starts = np.ones(len(members)), np.cumsum([0, *map(len, members)])
    for label in np.unique(spectrum.blocks.labels[condition > 2]):
        states = members[label]
        T = spectrum.schur[0][starts[label] : starts[label + 1], starts[label] : starts[label + 1]]
        probe = np.random.default_rng(0).standard_normal((len(T), len(T)))
        distance = np.abs(points[states, None] - np.diag(T)).min(axis=1)
        with np.errstate(all="ignore"):
            size = np.linalg.norm(back_substitute(T, points[states], probe), axis=0) * distance
        excess[label] = np.fmin(size.max(), condition[states].sum())
    return np.maximum(excess, 1.0)


def _better_scale(system: Realization, boundary: Boundary) -> Array | None:
    """Powers of two that balance how strongly each state is driven and seen, if they help."""
    A, B, C, _ = system.matrices
    points, weights = _sample_points(system.spectrum, boundary)
    if not (B.any() and C.any() and points.size):
        return None
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        driven, seen = (
            np.abs(
                system.spectrum.solve(
                    points, ports @ _mixtures(rng, ports.shape[1], len(points)), conjugated=is_dual
                )
                * weights
            ).max(axis=1)
            for ports, is_dual in ((B, False), (adjoint(C), True))
        )
    if not np.isfinite(driven * seen).all() or not (driven * seen).any():
        return None
    rate = np.abs(system.spectrum.poles).max() or 1 / np.abs(weights).max() ** 2
    reach = np.abs(A) / (4 * rate) * (1 - np.eye(len(A)))
    x, y = _spread(driven, reach), _spread(seen, reach.T)
    # A state that is only driven, or only seen, is made faint.
    faint = _FAINT * np.sqrt((driven * seen).max())
    x, y = (
        np.where(own > 0, own, faint**2 / np.where(other > 0, other, faint))
        for own, other in ((x, y), (y, x))
    )
    scale = power_of_two(np.sqrt(_spread(x, reach)) / np.sqrt(_spread(y, reach.T)))

    def cost(scale: Array) -> float:
        size = max(np.abs(A * scale / scale[:, None]).max(), rate)
        return float(size * (driven / scale).max() * (seen * scale).max())

    return scale if _WORTHWHILE * cost(scale) < cost(np.ones(len(A))) else None


def _mixtures(rng: np.random.Generator, ports: int, count: int) -> Array:
    return np.asarray(np.exp(2j * np.pi * rng.random((ports, count))))


def _sample_points(spectrum: Spectrum, boundary: Boundary) -> tuple[Array, Array]:
    """Points of the boundary that resolve the response, with the root of their share of it."""
    clearance, is_marginal = _clearances(spectrum, boundary)
    poles = spectrum.poles
    # Each pole is put at its clearance on the good side, which keeps the phase that it causes.
    inside = np.minimum(clearance, _DEEPEST * boundary.circle[1]) if boundary.c else clearance
    damped = poles + boundary.outward(poles) * (boundary.depth(poles) - inside)
    points = boundary.points(resolving_frequencies(boundary.to_axis(damped), np.pi))
    if not np.iscomplexobj(spectrum.A):
        points = np.unique(points.real + 1j * np.abs(points.imag))
    distance = np.abs(points[:, None] - poles)
    is_clear = (distance[:, is_marginal] >= clearance[is_marginal] / 2).all(axis=1)
    return points[is_clear], np.sqrt(distance.min(axis=1)[is_clear])


def _spread(size: Array, reach: Array) -> Array:
    """Sizes raised to what each state would inherit without cancellation; that keeps A small."""
    for _ in size:
        inherited = (reach * size).max(axis=1)
        if (inherited <= 2 * size).all():
            break
        size = np.maximum(size, inherited)
    return size


def _input_normal_basis(system: Realization, boundary: Boundary, chosen: Array) -> Array | None:
    """A block diagonal basis that makes the chosen blocks input normal; None if there is none."""
    basis = np.eye(system.n, dtype=system.A.dtype)
    spectrum, is_changed = system.spectrum, False
    for label in np.flatnonzero(chosen):
        states = spectrum.blocks.members[label][::-1]  # a companion form's lowest power first
        square = np.ix_(states, states)
        drive = np.hstack([system.B[states], np.delete(system.A[states], states, axis=1)])
        drive = drive if np.iscomplexobj(basis) else np.hstack([drive.real, drive.imag])
        depth = boundary.depth(spectrum.poles[states])
        shift = max(-2 * depth.min(), 0.0) + 2 * spectrum.pole_errors(boundary)[states].max()
        shift = min(shift, 2 * np.abs(depth).max())
        factor = _gramian_factor(system.A[square], drive, boundary, shift)
        if factor is not None:
            basis[square], is_changed = factor, True
    return basis if is_changed else None


def _gramian_factor(A: Array, B: Array, boundary: Boundary, shift: float) -> Array | None:
    """The triangular factor of a Gramian of bounded condition, with A shifted until stable."""
    identity = np.eye(len(A))
    B = np.hstack([B / (frobenius(B) or 1.0), identity / _LONGEST_STEP])
    for _ in range(_MOST_SHIFTS):
        stable = A / (1 + shift) if boundary.c else A - shift * identity
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a nearly singular equation is expected
                factor = controllability_factor(stable, B, bool(boundary.c))
        except SlycotError:
            factor = np.zeros_like(A)
        if np.isfinite(factor).all() and factor.any():
            wide = np.hstack([factor / frobenius(factor), identity / _LONGEST_STEP])
            return adjoint(triangular_factor(adjoint(wide)))
        shift = max(4 * shift, _LEAST_SHIFT * frobenius(A))
    return None


def _inverse_by_blocks(pencil: Pencil, core: Realization, right: Array) -> Array:
    """The left factor that brings E back to the identity, without coupling any blocks."""
    left, E = np.eye(core.n, dtype=right.dtype), pencil.mass[0]
    left = left.astype(np.result_type(left, E))
    for states in core.spectrum.blocks.members:
        square = np.ix_(states, states)
        inverse = scipy.linalg.solve_triangular(right[square], np.eye(len(states)))
        left[square] = inverse @ np.linalg.inv(E[square])
    return left
