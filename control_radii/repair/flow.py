"""Passivation with A or B free: the two-level method from several starts."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from control.exception import ControlNotImplemented

from ..errors import ConvergenceError
from ..linalg.arrays import Array, frobenius
from ..models.intake import from_matrices
from ..models.structure import pattern_of
from ..optimizers.two_level import Constraints, Space, TwoLevel
from ..passivity.constraints import FrequencyMargin, HamiltonianMargin, ModelConstraints
from ..passivity.verdict import examine, noise_floor
from .convex.driver import convex_repair
from .request import Request
from .robust import RadiusMargin
from .shift import shift_changes
from .stable import StableMethod, nearest_stable


class Flow:
    """The parameters z of a passive model, or of one with a further margin."""

    def __init__(self, request: Request) -> None:
        self.request, self.model, self.pattern = request, request.model, request.pattern
        self.zero = np.zeros(
            self.pattern.shape, dtype=float if self.model.core.is_real else complex
        )
        self.spectrum = self.model.core.spectrum
        self.is_stable = bool((self.spectrum.sides(self.model.boundary) > 0).all())
        self.depth = self.model.boundary.depth(self.spectrum.poles)
        self.rate = (
            1.0
            if self.model.discrete
            else float(np.median(np.abs(self.spectrum.poles)))
            if self.model.core.n
            else 1.0
        )
        self.rate = self.rate or frobenius(self.model.core.A) or 1.0
        # Each evaluation costs an eigenvalue problem, so large models get fewer.
        self.budget = int(np.clip(4e4 / (self.model.core.n + 40), 100, 700))

    def solve(
        self, constraints: Constraints, starts: list[Array], known: list[Array]
    ) -> Array | None:
        """The shortest of the `known` solutions and of the runs from `starts`."""
        runs = [
            TwoLevel(constraints, Space(), self.request.tol / 10, self.budget).run(z)
            for z in starts
        ]
        return min([z for z in runs if z is not None] + known, key=frobenius, default=None)

    def passive(self) -> Array:
        request = self.request
        if not self.is_stable and examine(self.model, request.kind).passive:
            return self.zero
        if "A" not in request.letters and not self.is_stable:
            raise ValueError(
                "the model is not stable, and A may not change; add 'A' to perturb, or stabilize "
                "the model first with nearest_stable and a margin"
            )
        response = request.bounded_response()
        margin, noise = request.absolute_margin(response), noise_floor(response, request.kind)
        if "D" not in request.letters:
            margin = request.margin_at_feedthrough(self.model.core.D, margin, noise)
        clearance = min(
            1e-6 * self.rate, self.depth.min(initial=np.inf) / 2 if self.is_stable else np.inf
        )
        constraints = FrequencyMargin(
            self.model, self.pattern, request.kind, clearance, margin, noise
        )
        if self.is_stable and constraints.certify(self.zero):
            return self.zero
        bases = [self.zero] if self.is_stable else list(self.stabilized())
        known = [*self.shifts(), *(z for base in bases for z in self.convex(base))]
        known.sort(key=frobenius)
        best = self.solve(constraints, bases + known[:3], known)
        if best is None:
            raise ConvergenceError(
                f"no change of {self.pattern.description} that gives passivity was found; let "
                "more entries change, for example with perturb='ABCD'"
            )
        return best

    def within_pattern(self, change: Array) -> Iterator[Array]:
        """The z of a change, if the structure allows it."""
        z = self.pattern.parameters_of(change).astype(self.zero.dtype)
        if frobenius(self.pattern.apply(z) - change) <= 1e-13 * frobenius(change):
            yield z

    def shifts(self) -> Iterator[Array]:
        if (
            self.request.kind == "positive_real"
            and not self.model.discrete
            and {"A", "D"} <= set(self.request.letters)
        ):
            with contextlib.suppress(ConvergenceError):
                for change in shift_changes(self.request, refine=True):
                    yield from self.within_pattern(change)

    def convex(self, base: Array) -> Iterator[Array]:
        """The best change of C and D on top of `base`."""
        model = from_matrices(
            self.model.given.plus(self.pattern.apply(base)), self.model.dt, self.model.E
        )
        rows = self.pattern.support & (np.arange(len(self.pattern.left)) >= model.given.n)[:, None]
        if not rows.any():
            return
        is_convex = not {"A", "B"} & set(self.request.letters)
        pattern = self.pattern if is_convex else pattern_of(rows, model.given)
        request = replace(
            self.request, model=model, pattern=pattern, metric="fro", reciprocal=False
        )
        with contextlib.suppress(ValueError, ConvergenceError):
            yield from self.within_pattern(
                self.pattern.apply(base) + convex_repair(request).perturbation
            )

    def stabilized(self) -> Iterator[Array]:
        """Changes that only make A stable, by a little and by a lot."""
        worst = max(-float(self.depth.min()), 1e-3 * self.rate)
        for clearance in (0.05 * worst, 0.5 * worst):
            clearance = min(clearance, 0.5) if self.model.discrete else clearance
            poles = ModelConstraints(self.model, self.pattern, self.request.kind, clearance)
            method: StableMethod = "schur" if self.model.core.n <= 10 else "shift"
            change = nearest_stable(self.model, method=method, margin=clearance).perturbation
            found = list(self.within_pattern(change))
            if not found and (z := self.solve(poles, [self.zero], [])) is not None:
                found = [z]
            yield from found

    def with_further_margin(self, delta: float | None, radius: float | None) -> Array:
        """Grow a passive solution until it has the Hamiltonian margin or the radius."""
        request = self.request
        if delta is not None and self.model.discrete:
            raise ControlNotImplemented(
                "hamiltonian_margin is for continuous time; use margin or min_radius"
            )
        constraints: Constraints
        if radius is not None:
            constraints, goal = (
                RadiusMargin(self.model, self.pattern, request.kind, radius),
                f"the radius {radius:g}",
            )
        else:
            assert delta is not None
            clearance = min(1e-6 * self.rate, delta)
            constraints = HamiltonianMargin(
                self.model, self.pattern, request.kind, clearance, delta
            )
            goal = f"the Hamiltonian margin {delta:g}"
        # A passive model has to be left by some way before these margins have usable gradients.
        for margin in (1e-4, 3e-2, 0.3):
            with contextlib.suppress(ConvergenceError):
                start = Flow(
                    replace(request, margin=max(request.margin, margin), tol=1e-2)
                ).passive()
                starts = [self.zero, start] if start.any() else [start]
                if (best := self.solve(constraints, starts, [])) is not None:
                    return best
        raise ConvergenceError(
            f"no change of {self.pattern.description} that gives {goal} was found; ask for less, "
            "or let more entries change with perturb='ABCD'"
        )
