"""A validated model: the user's matrices, a well-conditioned realization, and maps between them."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import control as ct
import numpy as np
import scipy.linalg
from control.exception import ControlDimension, ControlNotImplemented

from ..linalg.arrays import Array, realify
from ..linalg.boundary import Boundary, Timebase, boundary_of
from ..linalg.conditioning import nonnormality
from ..linalg.precise import Pencil
from ..linalg.realization import Realization
from ..linalg.spectrum import Spectrum
from .descriptor import DescriptorSystem


@dataclass(frozen=True, eq=False)
class Model:
    """One model in two state coordinates.

    `given` and `E` are the user's matrices. `core` is the well-conditioned standard form

        (left · A · right, left · B, C · right),   left · E · right = I,

    on which the algorithms work. If E is singular, it has fewer states, and its D includes the
    algebraic part. `plain` is the spectrum in coordinates that were at most scaled; it is
    `core.spectrum` itself if no other change of states was needed. `polynomial` holds the
    coefficients of λ, λ², ... that an improper model has beyond `core`.
    """

    given: Realization
    core: Realization
    left: Array
    right: Array
    plain: Spectrum
    dt: Timebase = 0
    E: Array | None = None
    polynomial: tuple[Array, ...] = ()
    # What the user passed: "statespace", "transfer", "descriptor" or "array".
    form: str = "statespace"
    # The keywords name, inputs, outputs and states of `control.ss`, as far as they are known.
    names: dict[str, Any] = field(default_factory=dict)
    # For a transfer function: in words, the realization that a result about matrices refers to.
    realization_note: str = ""
    # The whole transfer function, if a pole that is not stable was cancelled only to rounding.
    uncancelled: Model | None = None
    # The exact proper part, if `core` had to be rounded from it.
    data: Pencil | None = None

    @property
    def discrete(self) -> bool:
        return bool(self.dt)

    @property
    def boundary(self) -> Boundary:
        return boundary_of(self.dt)

    @cached_property
    def condition_number(self) -> float:
        """The `nonnormality` of the data, 1 at best: the factor by which it amplifies rounding."""
        if not self.plain.A.shape[0]:
            return 1.0
        return float(nonnormality(self.plain, self.boundary).max())

    @property
    def to_core(self) -> Array:
        """The matrix that takes the user's states to the core's."""
        return self.left if self.E is None else self.left @ self.E

    def frequency(self, omega: float) -> float:
        """The frequency in rad/s of a prewarped one; the inverse of `prewarped`."""
        return self.boundary.frequency(omega, self.dt)

    def prewarped(self, frequency: Array | float) -> Array:
        """The parameter ω of `boundary` for frequencies in rad/s.

        In continuous time it is the frequency itself, and in discrete time tan(frequency · dt/2).
        """
        if not self.dt:
            return np.asarray(frequency, dtype=float)
        angle = np.asarray(frequency) * float(self.dt) / 2
        # The Nyquist frequency is ω = ∞, but cos(π/2) rounds to a few 1e-16 at most, not to 0.
        return np.where(np.abs(np.cos(angle)) < 1e-15, np.inf, np.tan(angle))

    def require_square(self, what: str = "kind='positive_real'") -> None:
        """Refuse a model with unequal numbers of inputs and outputs; `what` needs them equal."""
        if self.core.inputs != self.core.outputs:
            raise ControlDimension(
                f"{what} needs as many inputs as outputs, but the model has {self.core.inputs} "
                f"and {self.core.outputs}; select matching ports, or for a gain bound use "
                "kind='bounded_real'"
            )

    def require_state_space(self, what: str) -> None:
        """Refuse a model whose matrices do not describe an ordinary differential equation."""
        if self.polynomial:
            raise ControlNotImplemented(
                f"{what} needs a proper model, but this one grows without bound with frequency; "
                "subtract its polynomial part, or add the poles that roll it off"
            )
        if self.core.n != self.given.n:
            raise ControlNotImplemented(
                f"{what} belongs to the matrices of a model with invertible E, and this E is "
                "singular; eliminate the algebraic equations with DescriptorSystem.to_statespace()"
            )

    def changed(self, change: Array, suffix: str) -> Any:
        """The user's kind of object for [[A, B], [C, D]] + change.

        None for an improper model without an E, whose matrices lack its polynomial part.
        """
        if self.polynomial and self.E is None:
            return None
        return self.hand_back(self.given.plus(change), suffix, self.E)

    def hand_back(self, system: Realization, suffix: str, E: Array | None = None) -> Any:
        """Wrap matrices as the user's kind of object, with their names and time base.

        The system's name gains `$suffix`. A `StateSpace` cannot be complex, so complex matrices
        become real ones of twice the size, with signals for the real and the imaginary parts.
        """
        if self.form == "array":
            return system.A.copy()
        if self.form == "descriptor":
            return DescriptorSystem(*system.matrices, E, self.dt)
        names = self.signal_names(system, suffix)
        if not system.is_real:
            A, B, C, D = map(realify, system.matrices)
            system = Realization(A, B, C, D)
            for key in set(names) - {"name"}:
                names[key] = [f"{label}_{part}" for part in ("re", "im") for label in names[key]]
        return ct.StateSpace(*system.matrices, self.dt, remove_useless_states=False, **names)

    def signal_names(self, system: Realization, suffix: str) -> dict[str, Any]:
        """Those of the user's names that still fit `system`."""
        sizes = {"inputs": system.inputs, "outputs": system.outputs, "states": system.n}
        names = {k: v[: sizes[k]] for k, v in self.names.items() if k in sizes}
        names = {k: v for k, v in names.items() if len(v) == sizes[k] > 0}
        if "name" in self.names:
            names["name"] = f"{self.names['name']}${suffix}"
        return names

    def channels(self) -> tuple[Array, Array]:
        """(L, R) such that a change Δ of the user's [[A, B], [C, D]] is L Δ R in the core."""
        return (
            scipy.linalg.block_diag(self.left, np.eye(self.core.outputs)),
            scipy.linalg.block_diag(self.right, np.eye(self.core.inputs)),
        )
