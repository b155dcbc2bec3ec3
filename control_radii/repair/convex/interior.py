"""A model well inside the admissible set, and steps toward it that restore passivity.

The set is convex, so change + t · (interior − change) is admissible for a large enough t ≤ 1. Near
the optimum that costs, to first order, no more than asking for a larger margin would.
"""

from __future__ import annotations

import warnings

import numpy as np
import scipy.linalg

from ...linalg.arrays import Array, adjoint, hermitian_part
from .problem import Problem

# The constant model G = D serves as the interior point if its slack > _AMPLE_SLACK · typical gain.
# With less slack t must be large, so a dynamic model is built instead. Empirical.
_AMPLE_SLACK = 0.1
# The dynamic part is halved until it is admissible, at most this often. At 2⁻³⁰ ≈ 1e-9 of the gain
# it would give no useful slack.
_MOST_HALVINGS = 30
# The violation is convex in t, so Newton's steps fall short of its zero. Each is lengthened by this
# factor, which saves steps at the price of a t up to 20% too large. Empirical.
_OVERSHOOT = 1.2
# After _NEWTON_STEPS steps, t at least doubles in each and is at least _LEAST_FRACTION. So t
# reaches 1 in at most 41 more steps, even if rounding makes Newton's steps vanish.
_NEWTON_STEPS, _LEAST_FRACTION = 6, 1e-12


def interior_change(problem: Problem, *, frees_D: bool, may_be_dynamic: bool) -> Array:
    """An admissible change with as much slack as is easily had.

    It leads to a constant model: 0 or a multiple of I if `frees_D`, and else D. In continuous time
    a fixed D may have little slack or none. Then a small strictly positive real term is added, if
    the coordinates can express any change of C (`may_be_dynamic`).
    """
    form, system = problem.form, problem.form.compact.system
    omega = problem.grid[np.isfinite(problem.grid)]
    gain = 1.0
    if not problem.measure.bounded:
        sizes = np.linalg.norm(form.evaluator(form.outputs)(omega), axis=(1, 2))
        gain = float(np.median(sizes)) / form.shape[0] ** 0.5  # the RMS singular value
    D = form.whole.system.D
    if frees_D:
        # This leaves a slack of the order of the gain, however large the margin is.
        D = np.eye(*form.shape) * (0.0 if problem.measure.bounded else gain + 2 * problem.margin)
    constant = np.pad(D.reshape(system.D.shape), ((0, 0), (system.n, 0)))
    slack = -problem.measure.values(D[None])[0] - problem.margin
    # `boundary.c` is nonzero on a circle, that is in discrete time.
    if slack > _AMPLE_SLACK * gain or form.compact.boundary.c or not (may_be_dynamic and system.n):
        return np.asarray(constant - form.outputs)

    # With H strictly positive real, D + εH and D (I − εH) have slack at each finite frequency.
    inward = -D if problem.measure.bounded else gain * np.eye(len(D))
    lossy = _lossy_outputs(problem, omega)
    lossy = np.outer(inward, lossy) if form.has_shared_poles else inward @ lossy
    for _ in range(_MOST_HALVINGS):
        values = problem.measure.values(form.evaluator(constant + lossy)(omega))
        # Half of an admissible term is returned, which by convexity is admissible too, and
        # stays clear of the edge of the set.
        lossy = lossy / 2
        if values.max() + problem.margin <= problem.noise:
            return np.asarray(constant + lossy - form.outputs)
    return np.asarray(constant - form.outputs)


def _lossy_outputs(problem: Problem, omega: Array) -> Array:
    """The [C, 0] of a strictly positive real H with the model's A and B, and a peak of 2.

    C is a multiple of B*X, where A*X + XA = −I in states scaled to the same peak response. That
    spreads the dissipation over the resonances of all states. The caller halves H at least once.
    """
    A, B, _, _ = problem.form.compact.system.matrices
    X = problem.form.states(omega)[:, : len(A)]
    peak = np.linalg.norm(X, axis=2).max(axis=0)
    # The floor, about √ε, keeps the scaling finite for an uncontrollable state.
    peak = np.maximum(peak, 1e-8 * peak.max()) + (not peak.any())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the result is tested, not trusted
        scaled = A * peak / peak[:, None]
        storage = scipy.linalg.solve_continuous_lyapunov(adjoint(scaled), -np.eye(len(A)))
    C = adjoint(B / peak[:, None]) @ hermitian_part(storage) / peak
    size = np.linalg.norm(C @ X, axis=(1, 2)).max() or 1.0
    return np.pad(2 * C / size, ((0, 0), (0, B.shape[1])))


def needed_fraction(problem: Problem, change: Array, interior: Array, omega: Array) -> float:
    """The t ≤ 1 that ends the violations at `omega`, by a lengthened Newton step.

    With the worst direction (u, v) of G at each, t = _OVERSHOOT · max(violation/Re u*(G − Gᵢ)v),
    where Gᵢ is the response of the interior model.
    """
    if not omega.size:
        return 0.0
    form = problem.form
    G, inside = (form.evaluator(form.outputs + part)(omega) for part in (change, interior))
    problem.spent += len(omega) * problem.decomposition_cost
    values, U, V = problem.measure.directions(G)
    excess = np.maximum(values[:, 0] + problem.margin, problem.noise)
    decrease = np.einsum("ki,kij,kj->k", U[:, :, 0].conj(), G - inside, V[:, :, 0]).real
    return min(_OVERSHOOT * float((excess / np.maximum(decrease, excess)).max()), 1.0)


def made_admissible(problem: Problem, change: Array, interior: Array, hints: Array) -> Array:
    """The first certified change on the way from `change` to `interior`; at worst, the latter.

    `hints` are frequencies at which violations are likely.
    """
    fraction, steps = 0.0, 0
    while fraction < 1:
        current = change + fraction * (interior - change)
        samples = problem.sampled(current, hints)
        peaks = samples.peaks if samples.peaks.size else problem.uncertified(current, hints)
        if not peaks.size:
            return np.asarray(current)
        step, steps = (1 - fraction) * needed_fraction(problem, current, interior, peaks), steps + 1
        fraction += max(step, fraction, _LEAST_FRACTION) if steps > _NEWTON_STEPS else step
        hints = np.union1d(hints, peaks)
    return interior
