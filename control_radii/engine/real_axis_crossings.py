"""The frequencies where the response is real: the phase crossovers.

Purpose. Where G is real, μ_R(G) jumps up to σ1(G), so a search must be given these frequencies. For
a scalar g, μ_R is 0 everywhere else, and the real radius is 1/max|g| over them.

Method. An eigenvalue problem gives candidates for Im g = 0. Sign changes of Im g between them are
located by Brent's method. A matrix is reduced to a scalar by a random real combination of its
entries, whose roots are then tested on the whole of G.
"""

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

# A matrix counts as real if ‖Im G‖ ≤ _REAL · ‖G‖. Im G never vanishes exactly at a rounded
# frequency. Accepting too much can only raise the bound, since μ_R ≤ σ1.
_REAL = 1e-9
# The search for roots is repeated on refined values if the error of g exceeds
# _FAST_RTOL · max|g|, a hundredth of the usual `tol`. The maximum, here and below, is over the
# roots. The error enters the bound either way.
_FAST_RTOL = 1e-10
# If error ≤ _NEGLIGIBLE · max|g|, not even the roots are refined: the bracket would gain nothing.
_NEGLIGIBLE = 1e-12
# The number of starting frequencies in `some_roots`. It serves plots, where a missed root is only a
# missing marker.
_SAMPLED = 400
# Looser limits on ‖Im G‖/‖G‖, for the stages of the search: at an eigenvalue, which may have few
# correct digits; at a root of the combination, on fast values; and at the same root on refined
# values. Each allows for the errors of its stage, so that no true root is dropped.
_ROUGHLY_REAL, _NEARLY_REAL, _CONFIRMED_REAL = 1e-3, 1e3 * _REAL, 10 * _REAL
# A root with |g| + error < _CONTENDER · (the best certain value) cannot be the peak, and is
# dropped. The 1% is a margin for the error of the root itself.
_CONTENDER = 0.99
# Without a sign change, a frequency serves for a witness only if |Im g| ≤ _TOUCHING · |g|: the
# curve of g touches the real axis to near rounding. Others count for the bound alone.
_TOUCHING = 1e-12
# An end of the span wins against values up to 1 + _END_BONUS times its own, since g is exactly real
# there.
_END_BONUS = 1e-12
# dg/dω is a central difference with step _STEP · (distance to the nearest pole)/n, about ε^(1/3) of
# the scale on which g varies. The cotangent d Re g/d Im g is then taken to err by _COTANGENT_RTOL,
# generously, and is clipped to ±_FLATTEST where the curve runs along the axis.
_STEP, _COTANGENT_RTOL, _FLATTEST = 1e-5, 1e-3, 1e6
# If p · m > _MANY_ENTRIES, ‖Im G‖/‖G‖ is estimated on _MIXTURES random combinations of the rows and
# of the columns. They are real if G is, and almost surely not otherwise.
_MANY_ENTRIES, _MIXTURES = 64, 3


def real_axis_crossings(response: Response) -> Array:
    """Every frequency at which the whole matrix G is real."""
    p, m = response.system.D.shape
    rng = np.random.default_rng(0)
    # Where G is real, so is any real combination of its entries.
    mixture = response.of(response.system.between(rng.normal(size=(1, p)), rng.normal(size=(m, 1))))
    edges, probes = _probes(mixture)
    low, high, zeros = _sign_changes(mixture, probes)
    candidates = np.union1d(edges, zeros)
    # Most roots of the combination are not roots of G; an eigenvalue is close enough to tell.
    ratios = _imaginary_ratio(response, candidates)
    close = candidates[ratios < _ROUGHLY_REAL]
    holds_one = np.searchsorted(close, low) < np.searchsorted(close, high)
    roots = _roots(mixture, low[holds_one], high[holds_one])
    roots = roots[_imaginary_ratio(response, roots) < _NEARLY_REAL]
    # Where Im G touches zero without changing sign, the candidate itself is the root.
    found = np.union1d(roots, candidates[ratios < _REAL])
    ends = np.array(response.span if response.is_symmetric else [])
    if response.is_symmetric:
        # Im G may vanish to high order at ω = 0 or ∞, so that G looks real on a whole interval. A
        # root is dropped in favour of that end if G is still real an octave nearer to it.
        halfway = np.where(found < response.pole_range[1], found / 2, found * 2)
        found = found[_imaginary_ratio(response, halfway) >= _NEARLY_REAL]
    is_real = _imaginary_ratio(response.refined(), found) < _CONFIRMED_REAL
    if not is_real.all() and not isinstance(response, RefinedResponse):
        return real_axis_crossings(response.refined())
    return np.union1d(ends, found[is_real])


def some_roots(scalar: Response, guesses: Array) -> Array:
    """Frequencies where g is real, as many as a sample and the guesses show; for plots."""
    probes = scalar.starts(_SAMPLED)
    low, high, zeros = _sign_changes(scalar, probes[np.isfinite(probes)])
    known = guesses[_imaginary_ratio(scalar, guesses) < _NEARLY_REAL]
    return np.union1d(np.r_[_roots(scalar, low, high), zeros], known)


def _sign_changes(scalar: Response, probes: Array) -> tuple[Array, Array, Array]:
    """The ends (low, high) of each gap where Im g changes sign, and the probes where it is 0."""
    signs = np.sign(scalar(probes)[:, 0, 0].imag)
    changes = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    return probes[changes], probes[changes + 1], probes[signs == 0]


def largest_real_value(scalar: Response, tol: float, spots: Array | None = None) -> Peak:
    """The greatest |g| over the frequencies where g is real, for one input and one output.

    The sign of Im g is certain at a probe if |Im g| > error. The bound is (1 + tol/4) times the
    greatest |g| + error over the roots between certain signs, and over the other probes where a
    root cannot be ruled out. The value is taken only where a root is certain, or g touches the
    axis. `spots` are further probes, from `blind_spots`; None until those have been looked for.
    """
    edges, probes = _probes(scalar)
    probes = np.union1d(probes, np.r_[edges[np.isfinite(edges)], () if spots is None else spots])
    g, (error, norms) = scalar(probes)[:, 0, 0], scalar.sensitivity(probes)
    # Locate the roots between probes of certain and opposite sign.
    is_certain = np.abs(g.imag) > error
    certain, signs = probes[is_certain], np.sign(g.imag[is_certain])
    changes = np.flatnonzero(signs[:-1] != signs[1:])
    ends = np.array([end for end in scalar.span if scalar(np.array([end])).imag.item() == 0])
    omega = np.r_[ends, _roots(scalar, certain[changes], certain[changes + 1])]
    values, errors = np.abs(scalar(omega)[:, 0, 0]), scalar.sensitivity(omega).error
    known = (values - errors).max(initial=0.0)
    # Start again if errors matter near the top: with refined values, or with more probes.
    uncertain = ~is_certain & (np.abs(g) + error >= _CONTENDER * known) & ~np.isin(probes, ends)
    is_high = values + errors >= _CONTENDER * known
    worst = max(errors[is_high].max(initial=0.0), error[uncertain].max(initial=0.0))
    if worst > _FAST_RTOL * known and not isinstance(scalar, RefinedResponse):
        # The cheap bound grows with the order. If it leaves only signs at the candidates
        # uncertain, the actual error is measured before all is done again.
        places = np.r_[omega[is_high], probes[uncertain]]
        only_candidates = np.isin(probes[uncertain], edges).all()
        if not only_candidates or _error(scalar, places) > _FAST_RTOL * known:
            return largest_real_value(scalar.refined(), tol, spots)
    if spots is None and (spots := blind_spots(scalar, probes, norms, known, tol * known)).size:
        return largest_real_value(scalar, tol, spots)

    is_end, omega = np.isin(omega, ends)[is_high], omega[is_high]
    is_rough = worst > _NEGLIGIBLE * known
    values, errors = at_roots(scalar, omega, is_end, None if is_rough else errors[is_high])
    *touching, hidden = _hidden_roots(scalar, probes[uncertain], certain, signs)
    omega, values, errors = map(np.append, (omega, values, errors), touching)
    bound = float((np.abs(values) + errors).max(initial=hidden) * (1 + tol / 4))
    # A value within twice its error of 0 gives no witness; see `Finding.attained_by`.
    if not (np.abs(values) > 2 * errors).any():
        return Peak(value=0.0, omega=math.nan, bound=bound, G=np.zeros((1, 1)))
    k = int(np.argmax((np.abs(values) - errors) * (1 + _END_BONUS * np.isin(omega, ends))))
    G, where = values[k].reshape(1, 1), float(omega[k])
    return Peak(value=abs(values[k]), omega=where, bound=bound, G=G, error=float(errors[k]))


def _hidden_roots(
    scalar: Response, omega: Array, certain: Array, signs: Array
) -> tuple[Array, Array, Array, float]:
    """Look for roots without a sign change, at probes `omega` where Im g has no certain sign.

    Im g has the `signs` at the probes `certain`. Between two equal signs, an uncertain probe may
    hide a pair of roots, or a point where g touches the real axis. Returns the frequencies, values
    and errors of such points, and a bound on |g| wherever refined values leave a root possible.
    """
    # The certain neighbours of a probe have the signs padded[side] and padded[side + 1].
    padded = np.concatenate([signs[:1], signs, signs[-1:]]) if signs.size else np.zeros(2)
    side = np.searchsorted(certain, omega)
    omega, side = (part[padded[side] == padded[side + 1]] for part in (omega, side))
    g, spread = (part[:, 0, 0] for part in scalar.enclosure(omega))
    may_cross = g.imag * padded[side] <= spread * _imaginary_error_fraction(scalar, omega)
    is_interior = (side > 0) & (side < len(certain))
    touches = may_cross & is_interior & (np.abs(g.imag) <= _TOUCHING * np.abs(g))
    bound = float((np.abs(g) + spread)[may_cross].max(initial=0.0))
    return omega[touches], g.real[touches], spread[touches], bound


def _error(scalar: Response, omega: Array) -> float:
    """The largest error of the fast values at these frequencies, measured by refined ones."""
    g, spread = scalar.enclosure(omega)
    return float(np.nan_to_num(np.abs(scalar(omega) - g) + spread, nan=math.inf).max(initial=0.0))


def _imaginary_error_fraction(scalar: Response, omega: Array) -> Array:
    """The fraction of the error of g that can fall on Im g: min(1, n ω/slowest, n · fastest/ω).

    For real data Im g is odd in ω, and so is the effect on it of a real change of the model. Both
    vanish toward ω = 0 and ω = ∞, beyond the slowest and the fastest pole.
    """
    if not scalar.is_symmetric:
        return np.ones(len(omega))
    low, high = scalar.pole_range
    return np.asarray(np.minimum(np.minimum(omega / low, high / omega) * scalar.system.n, 1.0))


def at_roots(
    scalar: Response, omega: Array, is_end: Array, errors: Array | None
) -> tuple[Array, Array]:
    """Re g at the true roots of Im g beside these frequencies, and a bound on its error.

    The tangent to the curve of g meets the real axis at Re g − κ Im g, for κ = d Re g/d Im g. An
    error e of g thus becomes (1 + |κ|) e, to which come the error of κ and 4 (Im g)²/|g| for the
    curvature. At an end of the span (`is_end`), g is real already. `errors` are those of the fast
    values; with None, refined values are used.
    """
    if errors is None:
        g, spread = (part[:, 0, 0] for part in scalar.enclosure(omega))
    else:
        g, spread = scalar(omega)[:, 0, 0], errors
    inner = np.flatnonzero(~is_end)
    if inner.size:
        gap = np.abs(1j * omega[inner, None] - scalar.axis_poles).min(axis=1)
        # At least 8 ε · |ω|, so that ω ± step are distinct doubles.
        step = np.maximum(_STEP * gap / scalar.system.n, 8 * EPS * np.abs(omega[inner]))
        rise = (scalar(omega[inner] + step) - scalar(omega[inner] - step))[:, 0, 0]
        cot = rise.real / np.where(rise.imag == 0, EPS * np.abs(rise) + 1e-300, rise.imag)
        cot = np.clip(cot, -_FLATTEST, _FLATTEST)
        spread[inner] += np.abs(cot) * (spread[inner] + _COTANGENT_RTOL * np.abs(g[inner].imag))
        spread[inner] += 4 * g[inner].imag ** 2 / np.maximum(np.abs(g[inner]), 1e-300)
        g[inner] -= cot * g[inner].imag
    return g.real, spread


def _probes(scalar: Response) -> tuple[Array, Array]:
    """Candidates for Im g = 0 with the ends, and finite frequencies that separate them."""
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
    """The root of Im g in each bracket [low, high], to 4 ε; none where the signs do not differ."""

    def imaginary_part(omega: float) -> float:
        return float(scalar(np.array([omega]))[0, 0, 0].imag)

    return np.array(
        [
            scipy.optimize.brentq(imaginary_part, a, b, xtol=1e-300, rtol=4 * EPS, disp=False)
            for a, b in zip(low, high, strict=True)
            if imaginary_part(a) * np.sign(imaginary_part(b)) < 0
        ]
    )


def _imaginary_ratio(response: Response, omega: Array) -> Array:
    """‖Im G‖_F/‖G‖_F, on a few random combinations of the entries if G is large."""
    p, m = response.system.D.shape
    if p * m > _MANY_ENTRIES:
        rng = np.random.default_rng(1)
        left, right = rng.normal(size=(_MIXTURES, p)), rng.normal(size=(m, _MIXTURES))
        response = response.of(response.system.between(left, right))
    G = response(omega)
    size = np.linalg.norm(G, axis=(1, 2))
    return np.asarray(np.linalg.norm(G.imag, axis=(1, 2)) / np.where(size > 0, size, 1.0))
