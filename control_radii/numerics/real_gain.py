"""μ_R along a boundary: the measures of the real stability radius."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
import scipy.optimize

from ..models.checks import EPS, Array
from ..models.realization import Realization, adjoint, frobenius, spectral_norm
from .climb import between
from .compression import SMALL_ORDER, compress
from .crossings import crossings
from .measures import Measure, largest_singular_values, realified
from .offdiagonal import Blocks
from .real_mu import LEAST_GAMMA, best_gamma, imaginary_rank, rank_one_limit, scaled
from .response import Response

# A response counts as real where its imaginary part is this small, relatively.
_REAL = 1e-9


def real_positions(response: Response) -> Array:
    """Every position at which the whole matrix G is real."""
    p, m = response.system.D.shape
    rng = np.random.default_rng(0)
    # Where G is real so is any real mixture of its entries.
    mixture = response.of(response.system.between(rng.normal(size=(1, p)), rng.normal(size=(m, 1))))
    found = _phase_crossings(mixture)
    low, high = response.span
    edges = np.union1d(found[(found > low) & (found < high)], [low, high])
    probes = np.union1d(between(edges, response.pole_range[1]), response.starts())
    probes = probes[np.isfinite(probes)]
    signs = np.sign(mixture(probes)[:, 0, 0].imag)

    def phase(omega: float) -> float:
        return float(mixture(np.array([omega]))[0, 0, 0].imag)

    changes = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    candidates = np.union1d(edges, probes[signs == 0])
    if p * m > 1:
        # Most roots of the mixture are not roots of G; an eigenvalue is close enough to tell.
        close = candidates[_imaginary_share(response, candidates) < 1e-3]
        changes = changes[
            np.searchsorted(close, probes[changes]) < np.searchsorted(close, probes[changes + 1])
        ]
    roots = np.array(
        [
            scipy.optimize.brentq(
                phase, probes[k], probes[k + 1], xtol=1e-300, rtol=4 * EPS, disp=False
            )
            for k in changes
            if phase(probes[k]) * phase(probes[k + 1]) < 0
        ]
    )
    if p * m > 1:
        roots = roots[_imaginary_share(response, roots) < 1e3 * _REAL]
    touching = candidates[_imaginary_share(response, candidates) < _REAL]
    return np.union1d(roots, touching)


def _phase_crossings(scalar: Response) -> Array:
    """Candidates for Im g = 0."""
    if not scalar.is_symmetric:
        return crossings(scalar, np.array([[0, 0.5j], [-0.5j, 0]]))

    # Re(s·g) = −ω Im g keeps the eigenvalue problem real.
    def times_s(g: Realization) -> Realization:
        return Realization(g.A, g.B, g.C @ g.A, g.C @ g.B)

    return crossings(scalar, np.array([[0, 0.5], [0.5, 0]]), times_s)


def _imaginary_share(response: Response, omega: Array) -> Array:
    """‖Im G‖/‖G‖, on a few mixtures of the entries if G is large."""
    p, m = response.system.D.shape
    if p * m > 64:
        rng = np.random.default_rng(1)
        response = response.of(
            response.system.between(rng.normal(size=(3, p)), rng.normal(size=(m, 3)))
        )
    G = response(omega)
    size = np.linalg.norm(G, axis=(1, 2))
    return np.asarray(np.linalg.norm(G.imag, axis=(1, 2)) / np.where(size > 0, size, 1.0))


class RealMeasure(Measure):
    """A measure for real perturbations, which jumps to σ1 where G is real."""

    has_scalings = True

    def isolated_peaks(self, response: Response) -> tuple[Array, Array]:
        omega = real_positions(response)
        return omega, np.array([spectral_norm(response.at(w).real) for w in omega])


class RealGain(RealMeasure):
    """μ_R of a matrix with at least two rows and two columns. The scaling is γ²."""

    is_affine = True

    def __init__(self, outputs: int, inputs: int) -> None:
        self.outputs, self.inputs = outputs, inputs
        self._gamma = 0.5

    def minimize(self, G: Array, floor: float = -math.inf) -> tuple[float, float]:
        """(μ_R, γ), starting from the last γ."""

        def solve(small: Blocks) -> tuple[float, Array]:
            if min(small.N.shape) < 2:
                return 0.0, np.ones(2)
            value, gamma = best_gamma(adjoint(small.N), self._gamma)
            return value, np.array([gamma, 1 / gamma])

        p, m = G.shape
        if min(p, m) > SMALL_ORDER:
            H = Blocks(np.zeros((m, m)), adjoint(G), np.zeros((p, p)))
            if found := compress(H, True, solve, floor):
                return found.value, float(found.scalings[0])
        return best_gamma(G, self._gamma, floor)

    def values(self, G: Array, floor: float = -np.inf) -> Array:
        result = largest_singular_values(G)
        for k in np.argsort(-result):
            if result[k] < 0.8 * floor:
                break
            if imaginary_rank(G[k]) < 2:
                result[k] = rank_one_limit(G[k])[0]
            else:
                result[k], self._gamma = self.minimize(G[k], 0.8 * floor)
            floor = max(floor, result[k])
        return result

    def scaling(self, G: Array) -> Array:
        rank = imaginary_rank(G)
        if rank == 2:
            return np.array([self.minimize(G)[1] ** 2])
        # The infimum is a limit; γ is taken no smaller than it takes to come close.
        gamma, limit = 0.1, rank_one_limit(G)[0]
        while gamma > LEAST_GAMMA and self.bounds(G[None], np.array([[gamma**2]]))[0] > limit * (
            1 + 1e-9
        ):
            gamma /= 4
        return np.array([gamma**2])

    def bounds(self, G: Array, scalings: Array) -> Array:
        return np.linalg.svd(scaled(G, np.sqrt(scalings[:, 0])), compute_uv=False)[:, 1]

    def lift(self, system: Realization) -> Realization:
        return realified(system)

    def form(self, level: float, scaling: Array) -> Array:
        weights = np.outer([1 / level, -level], [scaling[0], 1.0]).ravel()
        return np.diag(np.repeat(weights, np.repeat([self.outputs, self.inputs], 2)))


class RealVectorGain(RealMeasure):
    """μ_R of a column: the least ‖Re G + θ Im G‖ over real θ, which is the scaling."""

    def __init__(self, outputs: int) -> None:
        self.outputs = outputs

    def values(self, G: Array, floor: float = -np.inf) -> Array:
        return self.bounds(G, np.array([self.scaling(column) for column in G]))

    def scaling(self, G: Array) -> Array:
        if frobenius(G.imag) <= 20 * EPS * frobenius(G):
            return np.zeros(1)
        return np.array([-np.sum(G.real * G.imag) / np.sum(G.imag**2)])

    def bounds(self, G: Array, scalings: Array) -> Array:
        return np.asarray(np.linalg.norm(G.real + scalings[:, :, None] * G.imag, axis=(1, 2)))

    def lift(self, system: Realization) -> Realization:
        return realified(system).select(slice(None), slice(1))

    def form(self, level: float, scaling: Array) -> Array:
        mix = np.kron([[1, -1j * scaling[0]]], np.eye(self.outputs))
        return np.asarray(scipy.linalg.block_diag(mix.conj().T @ mix / level, -level))
