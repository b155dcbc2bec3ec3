"""Whether rounding the data explains what a model with poles on the boundary violates.

The allowance is a ceiling that scales with the model's rates and gains. Beside a fast pole it is
large enough to admit a slow unstable mode, or a weak negative residue, that no rounding could have
caused.

Method. Two *neighbours* of the model are drawn at random, with fixed seeds: copies whose data are
perturbed by about 1e-12, relatively. An unstable mode must be no farther from the boundary than
from the modes of a neighbour. A violation must be no larger than the distance to a neighbour's
response. That is tested along rays from each marginal mode, from zero and from infinity, where
residues dominate.

Caveat. The points are samples. This test can only reject a model that `allowance` has accepted at
all frequencies, so no constant here weakens that claim.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from flint import fmpq_poly
from scipy.sparse.csgraph import connected_components

from .matrices import Array, dense, nearest_float, rational, rounded
from .model import ExactModel, Record, float_matrices
from .passivity import BOUNDED_REAL, typical_gain
from .transfer import Transfer, approximate_roots, root_moduli

# The relative size of the perturbation of the data: 4096 units of rounding, since a random
# perturbation has far less effect than the worst one of its size.
DATA_CHANGE = 2.0**-40
# One draw may happen to have little effect, and each further one costs an exact transfer matrix.
_NEIGHBOURS = 2
# A root λ of a denominator may be a rounded integrator if |λ| < _INTEGRATOR_RATIO · max|root|. A
# neighbour then moves it by _INTEGRATOR_MOVE · DATA_CHANGE, or 256 units of rounding, times the
# median of the other moduli. Both are empirical: larger values would excuse slow unstable poles.
_INTEGRATOR_RATIO, _INTEGRATOR_MOVE = 1e-10, 1 / 16
# Successive samples on a ray differ by _RAY_RATIO in distance, and go on for _RAY_STEPS beyond the
# slowest and the fastest pole. 32¹¹ = 2⁵⁵ covers the precision of floats in few evaluations.
_RAY_RATIO, _RAY_STEPS = 32.0, 11
# Rays end at |s| = _FARTHEST, where even s³ is still a finite float.
_FARTHEST = 1e100
# A pole gets rays of its own if |Re λ| < _LIGHT_DAMPING · Im λ. That is 100 times the largest
# allowance, so as to include the oscillating marginal modes.
_LIGHT_DAMPING = 1e-6


def _random_errors(rng: np.random.Generator, shape: Any) -> Array:
    """Numbers of random sign, with moduli between 0.5 and 1.5 times `DATA_CHANGE`."""
    return np.asarray(DATA_CHANGE * rng.choice([-1, 1], shape) * rng.uniform(0.5, 1.5, shape))


def _neighbour(record: Record, seed: int) -> Record:
    """A randomly perturbed copy of the model, of the same form and with the same zero entries."""
    rng, moved = np.random.default_rng(seed), dict(record)
    if record["form"] == "zpk":
        moved["gain"] = record["gain"] * (1 + DATA_CHANGE)
        for name in ("zeros", "poles"):
            roots = np.asarray(record[name])
            # Conjugate and repeated roots get the same factor, so a real model stays real.
            pairs = np.unique(roots.real + 1j * np.abs(roots.imag), return_inverse=True)[1]
            moved[name] = roots * (1 + _random_errors(rng, roots.size)[pairs].reshape(roots.shape))
    elif record["form"] == "transfer":
        for name, sizes in (("num", np.abs), ("den", _coefficient_sizes)):
            # One draw serves all entries, so that equal denominators stay equal.
            rows = [[dense(p) for p in row] for row in record[name]]
            errors = _random_errors(rng, max(len(p) for row in rows for p in row))
            moved[name] = [[p + sizes(p) * errors[-len(p) :] for p in row] for row in rows]
    else:
        *matrices, E = float_matrices(record)
        for name, M, size in zip("ABCD", matrices, _entry_sizes(*matrices), strict=True):
            moved[name] = M + (M != 0) * size * _random_errors(rng, M.shape)
        moved["E"] = None if E is None else E * (1 + _random_errors(rng, E.shape))
    return moved


def _coefficient_sizes(p: Array) -> Array:
    """What the error of each coefficient of a denominator is relative to: as a rule, its modulus.

    An integrator that came out of an eigenvalue problem has an error relative to the other poles.
    It lies at about −a₀/a₁, so a₀ then gets a size of |a₁| times a fraction of those poles.
    """
    sizes, roots = np.abs(p), np.sort(np.abs(np.roots(p)))
    if len(roots) > 1 and p[-1] and roots[0] < _INTEGRATOR_RATIO * roots[-1]:
        sizes[-1] = max(sizes[-1], _INTEGRATOR_MOVE * sizes[-2] * np.median(roots[1:]))
    return np.asarray(sizes)


def _entry_sizes(A: Array, B: Array, C: Array, D: Array) -> list[Array]:
    """What the error of each entry of A, B, C and D is relative to, in the given coordinates.

    In balanced states, that is √(max|row| · max|column|) for an entry of A, and the largest entry
    of its column of B or row of C. States that A does not couple are taken as rounded separately.
    """
    A, B, C, D = map(np.abs, (A, B, C, D))
    b_sizes, c_sizes = B.max(axis=1, initial=0.0)[:, None], C.max(axis=0, initial=0.0)
    bordered = np.block([[A - np.diag(np.diag(A)), b_sizes], [c_sizes, 0.0]])
    with np.errstate(invalid="ignore"):
        scale = scipy.linalg.matrix_balance(bordered, permute=False, separate=True)[1][0][:-1]
    rows = scale[:, None]
    A, B, C = A * scale / rows, B / rows, C * scale
    mean = np.sqrt(A.max(axis=1, initial=0.0))[:, None] * np.sqrt(A.max(axis=0, initial=0.0))
    parts = connected_components(A != 0, directed=False)[1]
    for part in (parts == label for label in set(parts)):
        B[part], C[:, part] = B[part].max(axis=0), C[:, part].max(axis=1, keepdims=True)
    return [mean * rows / scale, B * rows, C / scale, D]


def _proper_part(G: Transfer) -> Transfer:
    """G without its terms in s, s², ..."""
    den = fmpq_poly(G.den)
    parts = [[divmod(fmpq_poly(p), den) for p in row] for row in G.num]
    return Transfer.of([[rest + den * whole[0] for whole, rest in row] for row in parts], den)


def _value(G: Transfer, point: complex) -> Array:
    """G(point), evaluated exactly and then rounded; ZeroDivisionError at a pole."""
    real, imag = G.at(rational(point.real), rational(point.imag))
    return np.asarray(rounded(real) + 1j * rounded(imag))


class Rounding:
    """The tests of this module, for a model and the record that it was built from."""

    def __init__(self, model: ExactModel, record: Record) -> None:
        self.model, self.record = model, record

    @cached_property
    def neighbours(self) -> list[ExactModel]:
        """The perturbed copies of the model."""
        return [ExactModel.of(_neighbour(self.record, seed)) for seed in range(_NEIGHBOURS)]

    @cached_property
    def mode_errors(self) -> tuple[Array, Array]:
        """The modes, and an estimate of each one's error: how far it moves in the neighbours."""
        modes = np.array(approximate_roots(self.model.modes))
        errors = DATA_CHANGE * np.abs(modes)
        for neighbour in self.neighbours:
            distances = np.abs(modes[:, None] - approximate_roots(neighbour.modes))
            errors = np.maximum(errors, distances.min(axis=1, initial=math.inf))
        return modes, errors

    def explains_modes(self) -> bool:
        """Whether each unstable mode is within its estimated error of the boundary."""
        if not self.model.has_unstable_mode():
            return True
        modes, errors = self.mode_errors
        return bool((self.model.distance_outside(modes) <= errors).all())

    def _explains_value(self, point: complex, value: Array, excess: float) -> bool:
        """Whether rounding could change `value`, which is `on_axis` at `point`, by `excess`."""
        distances = (np.linalg.norm(_value(one.on_axis, point) - value) for one in self.neighbours)
        if any(excess <= distance for distance in distances):
            return True
        # Within the error of a mode, any value is possible.
        modes, errors = self.mode_errors
        location = (1 + point) / (1 - point) if self.model.discrete else point
        return bool((np.abs(location - modes) <= errors).any())

    def explains_response(self, kind: str) -> bool:
        """Whether rounding could have caused the violation at each of the sample points."""
        G = self.model.on_axis
        unit = 1.0 if kind == BOUNDED_REAL else nearest_float(typical_gain(_proper_part(G)))
        for point in self._sample_points():
            try:
                value = _value(G, point)
                if not np.isfinite(value).all():
                    continue
                gain = np.linalg.norm(value, 2)
                violation = gain - 1 if kind == BOUNDED_REAL else -_least_real_part(value)
                # A violation of up to DATA_CHANGE · (gain + typical gain) is excused outright.
                excess = violation - DATA_CHANGE * (gain + unit)
                if excess > 0 and not self._explains_value(point, value, excess):
                    return False
            except ZeroDivisionError:  # a pole at this very point
                continue
        return True

    def _sample_points(self) -> Iterator[complex]:
        """Points of the closed right half-plane, in the variable s of `on_axis`.

        They lie on the positive real and imaginary axes, and approach each lightly damped pole from
        the right, from above and from below.
        """
        poles = self.model.on_axis.poles()
        rates = [nearest_float(size) for size in root_moduli(poles)] or [1.0]
        extent = _RAY_RATIO**_RAY_STEPS
        distance, last = min(rates) / extent, min(max(rates) * extent, _FARTHEST)
        while 0 < distance <= last:
            yield from (complex(distance), 1j * distance)
            distance *= _RAY_RATIO
        for pole in approximate_roots(poles):
            if abs(pole.real) < _LIGHT_DAMPING * pole.imag:
                for step in range(1, _RAY_STEPS):
                    distance = pole.imag / _RAY_RATIO**step
                    yield from (1j * pole.imag + distance * way for way in (1, 1j, -1j))


def _least_real_part(value: Array) -> float:
    """The least eigenvalue of the Hermitian part (M + M*)/2."""
    return float(np.linalg.eigvalsh(value + value.conj().T)[0] / 2)
