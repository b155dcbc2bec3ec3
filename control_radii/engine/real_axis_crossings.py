"""Where the response is real, which is where real perturbations are strongest."""

from __future__ import annotations

import math

import numpy as np
import scipy.optimize

from ..linalg.arrays import EPS, Array
from ..linalg.realization import Realization
from .certificates.blind_spots import blind_spots
from .certificates.crossings import crossings
from .climb import between
from .peak import Peak
from .response import RefinedResponse, Response

# A matrix counts as real where its imaginary part is this small, relatively.
_REAL = 1e-9
# Fast values of a scalar are trusted up to this relative error.
_FAST_ENOUGH = 1e-10
# Up to this one, they are not even refined at the answer.
_NEGLIGIBLE = 1e-12
# So many probes stand in for the eigenvalue problem of a model that is too large for it.
_SAMPLED = 400
# Looser, for a root that is only as good as an eigenvalue; for one of a mixture of the entries; and
# for one that is checked on refined values.
_ROUGHLY_REAL, _NEARLY_REAL, _CONFIRMED_REAL = 1e-3, 1e3 * _REAL, 10 * _REAL
# Values from this share of the best on may turn out to be the best.
_CONTENDER = 0.99
# With a smaller relative imaginary part, g touches the real axis closely enough for a witness.
_TOUCHING = 1e-12
# An end wins a tie to this share, since g is exactly real there.
_END_BONUS = 1e-12
# A difference quotient steps this share of the way to the nearest pole, over the order. Its slope
# is then good to the second share, and is cut off where the curve runs along the axis.
_STEP, _SLANT_ERROR, _FLATTEST = 1e-5, 1e-3, 1e6
# Beyond so many entries, a few random mixtures of each side tell as well whether G is real.
_MANY_ENTRIES, _MIXTURES = 64, 3


def real_axis_crossings(response: Response) -> Array:
    """Every position at which the whole matrix G is real."""
    p, m = response.system.D.shape
    rng = np.random.default_rng(0)
    # Where G is real so is any real mixture of its entries.
    mixture = response.of(response.system.between(rng.normal(size=(1, p)), rng.normal(size=(m, 1))))
    edges, probes = _probes(mixture)
    signs = np.sign(mixture(probes)[:, 0, 0].imag)
    changes = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    candidates = np.union1d(edges, probes[signs == 0])
    # Most roots of the mixture are not roots of G; an eigenvalue is close enough to tell.
    close = candidates[_imaginary_share(response, candidates) < _ROUGHLY_REAL]
    changes = changes[
        np.searchsorted(close, probes[changes]) < np.searchsorted(close, probes[changes + 1])
    ]
    roots = _roots(mixture, probes[changes], probes[changes + 1])
    roots = roots[_imaginary_share(response, roots) < _NEARLY_REAL]
    touching = candidates[_imaginary_share(response, candidates) < _REAL]
    found = np.union1d(roots, touching)
    ends = np.array(response.span if response.is_symmetric else [])
    if response.is_symmetric:
        # Where Im G leaves an end flatly, G looks real for a while; the end stands for all of it.
        halfway = np.where(found < response.pole_range[1], found / 2, found * 2)
        found = found[_imaginary_share(response, halfway) >= _NEARLY_REAL]
    is_real = _imaginary_share(response.refined(), found) < _CONFIRMED_REAL
    if not is_real.all() and not isinstance(response, RefinedResponse):
        return real_axis_crossings(response.refined())
    return np.union1d(ends, found[is_real])


def some_roots(scalar: Response, guesses: Array) -> Array:
    """Positions where g is real, as many as a sample and the guesses show; for plots."""
    probes = scalar.starts(_SAMPLED)
    probes = probes[np.isfinite(probes)]
    signs = np.sign(scalar(probes)[:, 0, 0].imag)
    changes = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    roots = _roots(scalar, probes[changes], probes[changes + 1])
    known = guesses[_imaginary_share(scalar, guesses) < _NEARLY_REAL]
    return np.union1d(np.r_[roots, probes[signs == 0]], known)


def largest_real_value(scalar: Response, tol: float, spots: Array | None = None) -> Peak:
    """The greatest |g| over the positions where g is real, for one input and one output."""
    edges, probes = _probes(scalar)
    probes = np.union1d(probes, np.r_[edges[np.isfinite(edges)], () if spots is None else spots])
    g, (error, exposure) = scalar(probes)[:, 0, 0], scalar.sensitivity(probes)
    is_clear = np.abs(g.imag) > error
    clear, signs = probes[is_clear], np.sign(g.imag[is_clear])
    changes = np.flatnonzero(signs[:-1] != signs[1:])
    ends = np.array([end for end in scalar.span if _is_real_at(scalar, end)])
    omega = np.r_[ends, _roots(scalar, clear[changes], clear[changes + 1])]
    values, errors = np.abs(scalar(omega)[:, 0, 0]), scalar.sensitivity(omega).error
    known = (values - errors).max(initial=0.0)
    doubtful = ~is_clear & (np.abs(g) + error >= _CONTENDER * known) & ~np.isin(probes, ends)
    is_high = values + errors >= _CONTENDER * known
    worst = max(errors[is_high].max(initial=0.0), error[doubtful].max(initial=0.0))
    if worst > _FAST_ENOUGH * known and not isinstance(scalar, RefinedResponse):
        # The cheap bound grows with the order. If it blurs only the roots, they are measured.
        places = np.r_[omega[is_high], probes[doubtful]]
        if (
            not np.isin(probes[doubtful], edges).all()
            or _error(scalar, places) > _FAST_ENOUGH * known
        ):
            return largest_real_value(scalar.refined(), tol, spots)
    if spots is None and (spots := blind_spots(scalar, probes, exposure, known, tol * known)).size:
        return largest_real_value(scalar, tol, spots)

    is_end, omega = np.isin(omega, ends)[is_high], omega[is_high]
    is_rough = worst > _NEGLIGIBLE * known
    values, errors = at_roots(scalar, omega, is_end, None if is_rough else errors[is_high])
    # A probe whose Im g has no certain sign may be a pair of crossings, or a touching point.
    flanks = np.concatenate([signs[:1], signs, signs[-1:]]) if signs.size else np.zeros(2)
    side = np.searchsorted(clear, probes)
    doubtful &= flanks[side] == flanks[side + 1]
    side = side[doubtful]
    near, spread = (part[:, 0, 0] for part in scalar.enclosure(probes[doubtful]))
    may_cross = near.imag * flanks[side] <= spread * _imaginary_part(scalar, probes[doubtful])
    touches = (
        may_cross
        & (side > 0)
        & (side < len(clear))
        & (np.abs(near.imag) <= _TOUCHING * np.abs(near))
    )
    omega = np.r_[omega, probes[doubtful][touches]]
    values, errors = np.r_[values, near.real[touches]], np.r_[errors, spread[touches]]
    bound = np.r_[np.abs(values) + errors, (np.abs(near) + spread)[may_cross], 0.0].max()
    bound = float(bound * (1 + tol / 4))
    if not (np.abs(values) > 2 * errors).any():
        return Peak(0.0, math.nan, bound, np.zeros((1, 1)))
    k = int(np.argmax((np.abs(values) - errors) * (1 + _END_BONUS * np.isin(omega, ends))))
    return Peak(abs(values[k]), float(omega[k]), bound, values[k].reshape(1, 1), float(errors[k]))


def _error(scalar: Response, omega: Array) -> float:
    """How far the fast values are off, at most."""
    g, spread = scalar.enclosure(omega)
    return float(np.nan_to_num(np.abs(scalar(omega) - g) + spread, nan=math.inf).max(initial=0.0))


def _is_real_at(scalar: Response, end: float) -> bool:
    return bool(scalar(np.array([end])).imag.item() == 0)


def _imaginary_part(scalar: Response, omega: Array) -> Array:
    """The share of an error that falls on Im g, which vanishes toward a real end."""
    if not scalar.is_symmetric:
        return np.ones(len(omega))
    low, high = scalar.pole_range
    return np.asarray(np.minimum(np.minimum(omega / low, high / omega) * scalar.system.n, 1.0))


def at_roots(
    scalar: Response, omega: Array, is_end: Array, errors: Array | None
) -> tuple[Array, Array]:
    """Re g at the true roots of Im g beside these positions, and a bound on its error.

    `errors` are those of the fast values, if these will do.
    """
    if errors is None:
        g, spread = (part[:, 0, 0] for part in scalar.enclosure(omega))
    else:
        g, spread = scalar(omega)[:, 0, 0], errors
    inner = np.flatnonzero(~is_end)
    if inner.size:
        gap = np.abs(1j * omega[inner, None] - scalar.axis_poles).min(axis=1)
        step = np.maximum(_STEP * gap / scalar.system.n, 8 * EPS * np.abs(omega[inner]))
        rise = (scalar(omega[inner] + step) - scalar(omega[inner] - step))[:, 0, 0]
        # The curve of g meets the real axis at this cotangent; a flat one is known only roughly.
        slant = rise.real / np.where(rise.imag == 0, EPS * np.abs(rise) + 1e-300, rise.imag)
        slant = np.clip(slant, -_FLATTEST, _FLATTEST)
        spread[inner] += np.abs(slant) * (spread[inner] + _SLANT_ERROR * np.abs(g[inner].imag))
        spread[inner] += 4 * g[inner].imag ** 2 / np.maximum(np.abs(g[inner]), 1e-300)  # its bend
        g[inner] -= slant * g[inner].imag
    return g.real, spread


def _probes(scalar: Response) -> tuple[Array, Array]:
    """Candidates for Im g = 0 with the ends, and finite positions that separate them."""
    if scalar.is_symmetric:
        # Re(s·g) = −ω Im g keeps the eigenvalue problem real.
        def times_s(g: Realization) -> Realization:
            return Realization(g.A, g.B, g.C @ g.A, g.C @ g.B)

        found = crossings(scalar, np.array([[0, 0.5], [0.5, 0]]), times_s)
    else:
        found = crossings(scalar, np.array([[0, 0.5j], [-0.5j, 0]]))
    low, high = scalar.span
    edges = np.union1d(found[(found > low) & (found < high)], [low, high])
    probes = np.union1d(between(edges, scalar.pole_range[1]), scalar.starts())
    return edges, probes[np.isfinite(probes)]


def _roots(scalar: Response, low: Array, high: Array) -> Array:
    def phase(omega: float) -> float:
        return float(scalar(np.array([omega]))[0, 0, 0].imag)

    return np.array(
        [
            scipy.optimize.brentq(phase, a, b, xtol=1e-300, rtol=4 * EPS, disp=False)
            for a, b in zip(low, high, strict=True)
            if phase(a) * np.sign(phase(b)) < 0
        ]
    )


def _imaginary_share(response: Response, omega: Array) -> Array:
    """‖Im G‖/‖G‖, on a few mixtures of the entries if G is large."""
    p, m = response.system.D.shape
    if p * m > _MANY_ENTRIES:
        rng = np.random.default_rng(1)
        response = response.of(
            response.system.between(
                rng.normal(size=(_MIXTURES, p)), rng.normal(size=(m, _MIXTURES))
            )
        )
    G = response(omega)
    size = np.linalg.norm(G, axis=(1, 2))
    return np.asarray(np.linalg.norm(G.imag, axis=(1, 2)) / np.where(size > 0, size, 1.0))
