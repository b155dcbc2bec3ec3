"""The result of every radius."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import control as ct

from .allpass import dynamic_perturbation
from .base import METHODS, Quantity
from .uncertain_summary import structured_summary
from .wording import bracket_text, rad_per_second


@dataclass(frozen=True, eq=False, repr=False)
class Radius(Quantity):
    """A robustness margin with its evidence.

    Attributes
    ----------
    value : float
        Attained by `perturbation`; also ``float(result)``.
    lower, upper : float
        The true number lies between them. Sign off on `lower` for a radius, and on `upper`
        for a worst-case gain.
    exact : bool
        Whether `lower` and `upper` agree to the tolerance.
    frequency : float
        Where the property is lost, in rad/s; NaN if no frequency is involved.
    perturbation : ndarray or None
        To be added to the model, or closed as u = +Δy. None if the radius is infinite.
    system : StateSpace, DescriptorSystem, ndarray or None
        The perturbed model. None if there is none: the radius is infinite, or the loop is
        ill-posed.
    reason : str
        What happens at the radius.
    point : complex or None
        The point of the complex plane at which it happens.
    parameters : ndarray or None
        For weighted or structured problems, the Δ or Z whose norm is `value`.
    estimates : (float, float) or None
        From `storage_radius`: closed-form lower and upper bounds.
    quantity, perturbed : str
        What was computed; what was perturbed, and in which norm.
    worst : dict or None
        For an uncertain model, the value of each element that attains `value`, ready for
        ``T.at(**worst)``. A `Dynamics` gets a real, stable `StateSpace`.
    sensitivity : dict or None
        Each element's share in the margin; they add up to 1. Widening a range by 1% costs that
        share of 1% of a radius.
    gain_margin : (float, float) or None
        From `loop_margin`: every gain factor between these is tolerated.
    phase_margin : float or None
        From `loop_margin`: every phase change below this, in degrees, is tolerated.
    factors : ndarray or None
        From `loop_margin`: for each channel, the complex factor that breaks the loop.
    loops : tuple of Radius, or None
        From `loop_margin`: the result for each channel, with the others fixed.
    code : str
        The kind of `reason`, for programs to branch on; see :ref:`outcome-codes`.
    """

    value: float
    lower: float
    upper: float
    exact: bool
    frequency: float
    perturbation: Any
    system: Any
    reason: str
    point: complex | None = None
    parameters: Any = None
    estimates: tuple[float, float] | None = None
    quantity: str = "Radius"
    perturbed: str = ""
    # The curves that the search left behind. They spare a plot that work, and are not pickled.
    _source: Any = None
    worst: dict[str, Any] | None = None
    sensitivity: dict[str, float] | None = None
    gain_margin: tuple[float, float] | None = None
    phase_margin: float | None = None
    factors: Any = None
    loops: tuple[Radius, ...] | None = None
    code: str = ""

    def allpass(self) -> ct.StateSpace:
        """Return a real, stable Δ(s) of constant gain that equals `perturbation` at `frequency`.

        Closed as u = +Δy, it does what the complex `perturbation` does, and can be simulated. It
        has the model's time base, and the names of the signals that it connects.

        Examples
        --------
        >>> G = ct.tf(1, [1, 0.4, 1])
        >>> loop = ct.feedback(G, cr.stability_radius(G).allpass(), sign=+1)
        >>> bool(abs(loop.poles().real.max()) < 1e-7)
        True
        """
        return dynamic_perturbation(self)

    def plot(self, **options: Any) -> ct.ControlPlot:
        """Plot this radius against frequency; the options are `radius_plot`'s.

        A result of `loop_margin` draws its disk on a Nyquist plot instead.
        """
        return METHODS["radius_plot"](self, **options)

    def _summary(self) -> tuple[str, dict[str, str]]:
        if self.sensitivity is not None or self.gain_margin is not None:
            return structured_summary(self)
        if self.exact:
            title = f"{self.quantity}: {self.value:.7g}"
            evidence = "attained by .perturbation, and proven by a matching bound"
            evidence = evidence if 0 < self.value < math.inf else ""
        else:
            title = f"{self.quantity}: {bracket_text(self.lower, self.upper)}"
            evidence = f".perturbation attains {self.value:.7g}; the other end is a proven bound"
            evidence = evidence if self.perturbation is not None else "no perturbation was found"
        return title, {
            "perturbed": self.perturbed,
            "outcome": self.reason,
            "frequency": "" if math.isnan(self.frequency) else rad_per_second(self.frequency),
            "evidence": evidence,
        }
