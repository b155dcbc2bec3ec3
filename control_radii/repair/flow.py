"""Passivation with A or B free, or with a further margin: a local search from several starts.

Method. `optimizers.two_level` (the gradient flow of Fazzi, Guglielmi and Lubich) minimizes ‖z‖,
where z holds the parameters of the change. It starts from the unchanged or the stabilized model,
and from the cheap solutions that the shift and the convex method give.

Caveat. The result is a local optimum. The numbers in this module choose starts and effort. They are
empirical, and the result is tested for passivity whatever they are.
"""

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
    """The search for the parameters z of a passive model, or of one with a further margin.

    `depth` is each pole's distance inside the boundary. `rate` is the scale of such distances: the
    median pole magnitude, or 1 in discrete time.
    """

    def __init__(self, request: Request) -> None:
        self.request, self.model, self.pattern = request, request.model, request.pattern
        core, boundary = self.model.core, self.model.boundary
        self.zero = np.zeros(self.pattern.shape, dtype=float if core.is_real else complex)
        self.is_stable = bool((core.spectrum.sides(boundary) > 0).all())
        self.depth = boundary.depth(core.spectrum.poles)
        self.rate = 1.0
        if core.n and not self.model.discrete:
            self.rate = float(np.median(np.abs(core.spectrum.poles))) or frobenius(core.A) or 1.0
        # The evaluations of one run. Each costs an eigenvalue problem, so large models get fewer:
        # 700 up to 17 states, and 100 from 360 on.
        self.budget = int(np.clip(4e4 / (core.n + 40), 100, 700))

    def solve(
        self, constraints: Constraints, starts: list[Array], known: list[Array]
    ) -> Array | None:
        """The shortest of the `known` solutions and of the runs from `starts`."""
        tol = self.request.tol / 10
        runs = [TwoLevel(constraints, Space(), tol, self.budget).run(z) for z in starts]
        return min([z for z in runs if z is not None] + known, key=frobenius, default=None)

    def passive(self) -> Array:
        """The shortest z found that gives the requested margin; zero if the model has it.

        A passive model with poles on the boundary gets zero too, whatever the margin.
        """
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
        # Poles must stay `clearance` inside the boundary: a millionth of their scale, which is well
        # above their rounding and costs little. A stable model meets that from the start.
        least_depth = self.depth.min(initial=np.inf) if self.is_stable else np.inf
        clearance = min(1e-6 * self.rate, least_depth / 2)
        constraints = FrequencyMargin(
            self.model, self.pattern, request.kind, clearance, margin, noise
        )
        if self.is_stable and constraints.certify(self.zero):
            return self.zero
        bases = [self.zero] if self.is_stable else list(self.stabilized())
        known = [*self.shifts(), *(z for base in bases for z in self.convex(base))]
        known.sort(key=frobenius)  # each is a solution, and the best three are starts too
        best = self.solve(constraints, bases + known[:3], known)
        if best is None:
            raise ConvergenceError(
                f"no change of {self.pattern.description} that gives passivity was found; let "
                "more entries change, for example with perturb='ABCD'"
            )
        return best

    def within_pattern(self, change: Array) -> Iterator[Array]:
        """Yield the z of a change, if the structure can express it to rounding."""
        z = self.pattern.parameters_of(change).astype(self.zero.dtype)
        if frobenius(self.pattern.apply(z) - change) <= 1e-13 * frobenius(change):
            yield z

    def shifts(self) -> Iterator[Array]:
        """The z of the uniform shift and of its refinements, where those apply."""
        request = self.request
        may_shift = {"A", "D"} <= set(request.letters) and not self.model.discrete
        if may_shift and request.kind == "positive_real":
            with contextlib.suppress(ConvergenceError):
                for change in shift_changes(request, refine=True):
                    yield from self.within_pattern(change)

    def convex(self, base: Array) -> Iterator[Array]:
        """Yield the z of `base` plus the least further change of C and D, if there is one."""
        change = self.pattern.apply(base)
        model = from_matrices(self.model.given.plus(change), self.model.dt, self.model.E)
        rows = self.pattern.support & (np.arange(len(self.pattern.left)) >= model.given.n)[:, None]
        if not rows.any():
            return
        pattern = self.pattern if self.request.is_convex else pattern_of(rows, model.given)
        request = replace(
            self.request, model=model, pattern=pattern, metric="fro", reciprocal=False
        )
        with contextlib.suppress(ValueError, ConvergenceError):
            yield from self.within_pattern(change + convex_repair(request).perturbation)

    def stabilized(self) -> Iterator[Array]:
        """The z of changes that only make A stable, with a small and with a large clearance.

        The clearances are 5% and 50% of the distance by which the worst pole lies outside, or of
        1e-3 · `rate` if that is more; in discrete time they are 0.5 at most. The costly search over
        Schur vectors is used up to 10 states. If the structure cannot express the result of
        `nearest_stable`, the flow moves the poles instead.
        """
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
        shared = self.model, self.pattern, request.kind
        if radius is not None:
            constraints, goal = RadiusMargin(*shared, radius), f"the radius {radius:g}"
        else:
            assert delta is not None
            # The poles' clearance is that of `passive`, but never more than the margin itself.
            constraints = HamiltonianMargin(*shared, min(1e-6 * self.rate, delta), delta)
            goal = f"the Hamiltonian margin {delta:g}"
        # These constraints have usable gradients only well inside the passive set. So a rough
        # repair is the start, with ever larger margins until a run succeeds.
        for margin in (1e-4, 3e-2, 0.3):
            with contextlib.suppress(ConvergenceError):
                rough = replace(request, margin=max(request.margin, margin), tol=1e-2)
                start = Flow(rough).passive()
                starts = [self.zero, start] if start.any() else [start]
                if (best := self.solve(constraints, starts, [])) is not None:
                    return best
        raise ConvergenceError(
            f"no change of {self.pattern.description} that gives {goal} was found; ask for less, "
            "or let more entries change with perturb='ABCD'"
        )
