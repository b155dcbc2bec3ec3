"""From a search's findings to a `Radius`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from ..linalg.arrays import Array
from ..linalg.boundary import Boundary, Timebase
from ..linalg.realization import Realization
from ..results import Radius
from ..results.outcomes import Outcome, Reason
from .measure import Measure
from .peak import Peak

# A perturbation is accepted as a witness if the matrix that it should make singular has a relative
# residual ≤ WITNESS_RESIDUAL. A correct one leaves ε times a condition number and a wrong one about
# 1; a few √ε separates the two. Lower bounds do not depend on it.
WITNESS_RESIDUAL = 1e-7
# A witness is not enlarged by a factor below 1 + _NEGLIGIBLE_ERROR, about 9 ε: the rounding of its
# own entries and norm is as large.
_NEGLIGIBLE_ERROR = 2e-15


@dataclass(frozen=True)
class Curve:
    """The pointwise problem behind a radius, kept so that it can be plotted."""

    system: Realization
    boundary: Boundary
    measure: Measure | None


@dataclass(frozen=True)
class Source:
    """What a `Radius` keeps for its plot: the curves that were searched, and the time base."""

    curves: tuple[Curve, ...]
    dt: Timebase


@dataclass(frozen=True)
class Finding:
    """A bracket lower ≤ radius ≤ value, before it is worded as a `Radius`.

    The witness `delta` has norm `value` and causes the failure at the frequency `omega` of
    `boundary`. It is None if none is known. `curves` are for plots.
    """

    delta: Array | None
    value: float
    lower: float
    omega: float
    boundary: Boundary
    curves: tuple[Curve, ...] = ()

    def attained_by(self, delta: Array, norm: float, peak: Peak) -> Finding:
        """With a witness made for `peak.G`, enlarged to cover the error of that matrix.

        The true measure is at least 1/norm − peak.error, so radius ≤ norm/(1 − peak.error · norm).
        If peak.error · norm ≥ 1/2, which would at least double it, the witness is discarded.
        """
        relative_error = peak.error * norm
        if not relative_error < 0.5:
            return self
        factor = 1 / (1 - relative_error) if relative_error > _NEGLIGIBLE_ERROR else 1.0
        return replace(self, delta=delta * factor, value=float(norm * factor))

    def without_witness(self, change: str, failure: str) -> Reason:
        """Why there is no `delta`: no such change causes the failure, or none was found."""
        outcome = Outcome.CANNOT_FAIL if math.isinf(self.lower) else Outcome.NONE_FOUND
        return outcome.worded(change=change, failure=failure)

    def radius(
        self,
        dt: Timebase,
        tol: float,
        system: Any,
        reason: Reason,
        *,
        perturbation: Any = None,
        **labels: Any,
    ) -> Radius:
        """The result, `exact` if lower ≥ (1 − tol) · value.

        `system` is the perturbed model. `perturbation` replaces `delta` if the user's layout
        differs, and `labels` are further fields of `Radius`.
        """
        lower = float(min(self.lower, self.value))
        is_located = self.delta is not None and not math.isnan(self.omega)
        return Radius(
            value=self.value,
            lower=lower,
            upper=self.value,
            exact=bool(lower >= self.value * (1 - tol)),
            frequency=self.boundary.frequency(self.omega, dt) if is_located else math.nan,
            perturbation=self.delta if perturbation is None else perturbation,
            system=system,
            point=self.boundary.point(self.omega) if is_located else None,
            _source=Source(self.curves, dt),
            **reason.fields,
            **labels,
        )


def reciprocal(value: float) -> float:
    """1/value, or inf if the value is not positive."""
    return 1 / value if value > 0 else math.inf


def least(findings: list[Finding]) -> Finding:
    """The radius against several ways to fail: the least of each bound."""
    best = min(findings, key=lambda finding: finding.value)
    lower = min(finding.lower for finding in findings)
    curves = tuple(curve for finding in findings for curve in finding.curves)
    return replace(best, lower=lower, curves=curves)


def zero_radius(
    perturbation: Any,
    system: Any,
    reason: Reason,
    *,
    frequency: float = math.nan,
    upper: float = 0.0,
    **labels: Any,
) -> Radius:
    """The radius of a model that lacks the property, or has no margin, to begin with.

    `upper` is positive if that holds only to within rounding.
    """
    return Radius(
        value=0.0,
        lower=0.0,
        upper=upper,
        exact=not upper,
        frequency=frequency,
        perturbation=perturbation,
        system=system,
        **reason.fields,
        **labels,
    )
