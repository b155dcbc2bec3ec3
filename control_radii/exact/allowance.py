"""Passivity to within a relative allowance ε, for lossless models whose data were rounded.

Below, g is the typical gain, and ‖A‖ is the size of A that `ExactModel.rounding_scale` gives. The
claim has three parts.

1. No mode is beyond the boundary, apart from *marginal* ones. A mode λ is marginal if
   |Re λ| ≤ ε·(|λ| + 1e-4·‖A‖). So are two modes within 20ε·‖A‖ of each other whose mean is:
   a rounding error η splits a rigid-body Jordan block by √η, but moves the mean by η only. In
   discrete time |λ| − 1 and |λ − 1| stand for Re λ and |λ|, and the slowest mode is given the
   |λ − 1| of the second slowest.
2. On the boundary itself the gain is at most 1 + ε, or Re u*Gu ≥ −ε·max(g, |Gu|) for unit u,
   apart from narrow windows around marginal modes. A lightly damped resonance is not marginal, so
   it is tested on the boundary, where a shift cannot mask its violation.
3. Beyond a boundary shifted just past the marginal modes, G is passive to within ε. This tests
   the windows, and the residues of marginal poles and of a term in s. A residue below the shift
   times g can pass with either sign, so `rounding` tests those separately.

For part 2, G + G* + δ(hI + G*G/h) ⪰ 0 is proven for h = g, 16g, 256g, ... That says
Re u*Gu ≥ −δ(h + |Gu|²/h)/2, and the h nearest to |Gu| makes this at least −2.125δ·max(g, |Gu|).

Floats choose g, the windows and the shift; the inequalities are then decided exactly. The constants
below define the claim: looser ones would weaken it, tighter ones refute rounded lossless models.
"""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass, replace

from flint import fmpq

from .matrices import rational
from .model import ExactModel
from .passivity import BOUNDED_REAL, has_passive_poles, is_stable_when_loaded, typical_gain
from .popov import gain_at_most, is_semidefinite_on_axis, popov_function
from .real_roots import Span
from .transfer import Boundary, Transfer, approximate_roots

# No result may state an allowance above this: the ceiling that the passivity test itself applies.
# It is about √eps, and is also the ε that finds marginal modes where a result states none.
MAX_ALLOWANCE = 1e-8
# A mode is marginal if |Re λ| ≤ ε·(|λ| + _SLOW_MODE_FLOOR·‖A‖). Rounding moves a slow mode in
# proportion to ‖A‖, not to |λ|. At ε = 1e-8 the floor is 1e-12·‖A‖, some 4500 units of rounding.
_SLOW_MODE_FLOOR = 1e-4
# Two modes may be one double mode if |λ − μ| ≤ _CLUSTER_FACTOR·ε·‖A‖. Rounding splits a Jordan
# block by about √eps·‖A‖ = 1.5e-8·‖A‖, and at ε = 1e-8 this allows 13 times as much.
_CLUSTER_FACTOR = 20
# The data are taken to be off by _BACKWARD_ERROR·‖A‖: 8 units of rounding, as after a few products.
_BACKWARD_ERROR = 2.0**-49
# A rounded rigid-body mode adds at most _RIGID_SHIFT_CAP·|λ| to the shift, where λ is the slowest
# other mode. A shift near |λ| would damp that mode enough to mask its violations.
_RIGID_SHIFT_CAP = 1e-3
# The shift starts from ε·min(fastest, _STIFFNESS_CAP·slowest), in the moduli of the modes away from
# the origin, so that a fast mode cannot make it large for the slow ones. The value is empirical.
_STIFFNESS_CAP = 100
# A window reaches at least _WINDOW_FACTOR·shift to each side of its mode. Outside it, the shift
# changes the mode's response by at most about 1%.
_WINDOW_FACTOR = 100
# The levels of part 2 are h = g·_LEVEL_RATIO^k for k < _LEVELS. So one is within a factor of 4 of
# any gain from g to 2⁵⁴·g, beyond which g is lost in the rounding of the gain.
_LEVEL_RATIO, _LEVELS = 16, 14
# δ = ε/_LOSS_DIVISOR. It must be at least (4 + 1/4)/2 = 2.125 for the levels above to prove part 2.
_LOSS_DIVISOR = 2.2


@dataclass(frozen=True)
class Marginal:
    """The modes that count as on the boundary, and what follows from them."""

    count: int  # of distinct marginal modes
    others_are_stable: bool
    shift: float  # of the boundary, toward the unstable side, for part 3
    spans: list[Span]  # the values of ω² outside their windows
    gain: fmpq  # the typical gain g, from the frequencies of the modes away from the origin


def _marginal_centres(
    model: ExactModel, modes: list[complex], allowance: float, size: float
) -> dict[int, complex]:
    """Part 1: for the index of each marginal mode, where it lay before rounding split it.

    That is the mode itself or its mean with a close one, whichever is nearer to the boundary.
    `size` is ‖A‖.
    """
    origin, cluster_radius = float(model.discrete), _CLUSTER_FACTOR * allowance * size
    # Sampling crowds the modes near z = 1, where roots are very sensitive to the coefficients. So
    # the tolerance of the slowest mode is scaled by the distance of the next one from z = 1.
    second_slowest = sorted(abs(z - 1) for z in modes)[1] if model.discrete and modes[1:] else 0.0

    def is_on_boundary(mode: complex) -> bool:
        scale = max(abs(mode - origin), second_slowest) + _SLOW_MODE_FLOOR * size
        return bool(abs(model.distance_outside(mode)) <= allowance * scale)

    centres = {}
    for k, mode in enumerate(modes):
        means = [(mode + other) / 2 for other in modes if abs(other - mode) <= cluster_radius]
        if means := list(filter(is_on_boundary, means)):
            centres[k] = min(means, key=lambda mean: abs(model.distance_outside(mean)))
    return centres


def marginal_modes(model: ExactModel, allowance: float) -> Marginal:
    """Find the marginal modes, and choose their windows and the shift."""
    modes, outside = approximate_roots(model.modes), model.distance_outside
    origin = float(model.discrete)  # s = 0, or z = 1
    size = max(model.rounding_scale(max(map(abs, modes), default=0.0)), origin)
    cluster_radius = _CLUSTER_FACTOR * allowance * size
    centres = _marginal_centres(model, modes, allowance, size)
    rigid = {k for k in centres if abs(modes[k] - origin) <= cluster_radius}
    others = [mode for k, mode in enumerate(modes) if k not in rigid]  # all but rigid-body modes
    rates = [abs(mode - origin) for mode in others] or [size]

    shift = allowance * min(max(rates), _STIFFNESS_CAP * min(rates)) if centres else 0.0
    shift += 2 * max((abs(outside(modes[k])) for k in centres), default=0.0)  # past all of them
    # Whether a rigid-body mode is near the origin, and not exactly at it.
    is_displaced = len(rigid) > int(model.modes(int(origin)) == 0)
    error = _BACKWARD_ERROR * size if centres and (model.discrete or is_displaced) else 0.0
    # Rounding gives a hidden rigid-body mode a residue of about error·g, whose response is below
    # ε·g from the distance error/ε on. A mode exactly at the origin has kept its structure.
    rigid_shift = min(error / allowance, _RIGID_SHIFT_CAP * min(rates)) if is_displaced else 0.0
    windows = []
    for k, centre in centres.items():
        # A pole that is d beyond the boundary violates by d/w of the gain at a distance w. That is
        # below ε/8 from w = 8d/ε on, well within the δ of part 2.
        width = _WINDOW_FACTOR * shift + 8 * (max(outside(centre), 0.0) + error) / allowance
        frequency = abs(cmath.phase(modes[k]) if model.discrete else modes[k].imag)
        windows.append((frequency - width, frequency + width))
    if model.discrete:  # `on_axis` is a function of s = (z − 1)/(z + 1)
        rates = [abs(z - 1) / abs(z + 1) for z in others if abs(z + 1) > cluster_radius]
    return Marginal(
        count=len(centres),
        others_are_stable=all(k in centres or outside(mode) < 0 for k, mode in enumerate(modes)),
        shift=shift + error + rigid_shift,
        spans=_spans_between(windows, discrete=model.discrete),
        gain=typical_gain(model.on_axis, [rational(rate) for rate in rates if rate]),
    )


def has_marginal_modes(model: ExactModel, allowance: float = MAX_ALLOWANCE) -> bool:
    """Whether a mode is on the boundary, to within the allowance."""
    return bool(marginal_modes(model, allowance).count)


def _spans_between(windows: list[tuple[float, float]], *, discrete: bool) -> list[Span]:
    """The values of ω² on the axis that are outside the windows of frequency or angle."""

    def square(frequency: float) -> fmpq:
        """ω² in the variable of `on_axis`, where an angle θ on the circle has ω = tan(θ/2)."""
        return rational((math.tan(frequency / 2) if discrete else frequency) ** 2)

    spans: list[Span] = []
    start = 0.0
    for low, high in sorted(windows):
        if low > start and square(low) > square(start):
            spans.append((square(start), square(low)))
        start = max(start, high)
        if discrete and start >= math.pi:
            return spans
    return [*spans, (square(start), None)]


def _relaxed_form(G: Transfer, loss: fmpq, level: fmpq) -> Transfer:
    """Φ = G + G* + δ(hI + G*G/h), with δ = `loss` and h = `level`."""
    return popov_function(G, loss / level, 1, loss * level)


def _violation_is_small(G: Transfer, loss: fmpq, marginal: Marginal) -> bool:
    """Part 2 for positive realness: whether `_relaxed_form` ⪰ 0 outside the windows, for all h."""
    for step in range(_LEVELS):
        level = marginal.gain * _LEVEL_RATIO**step
        if is_semidefinite_on_axis(popov_function(G, 0, 1, loss * level), marginal.spans):
            break  # G + G* + δhI ⪰ 0 implies the inequality for this and all higher levels
        if not is_semidefinite_on_axis(_relaxed_form(G, loss, level), marginal.spans):
            return False
    return True


def is_nearly_passive(model: ExactModel, kind: str, allowance: float) -> bool:
    """Whether the model is passive to within the allowance, as defined above."""
    marginal = marginal_modes(model, allowance)
    shift, epsilon = rational(marginal.shift), rational(allowance)
    shifted = Boundary.disc(1 + shift, fmpq(0)) if model.discrete else Boundary.half_plane(-shift)
    is_inside = shifted.encloses(model.modes) if shift else not model.has_unstable_mode()
    if not (marginal.others_are_stable and is_inside):
        return False
    G, beyond = model.on_axis, model.G.mapped_to_axis(shifted)
    if kind == BOUNDED_REAL:
        return (
            beyond.is_stable()
            and gain_at_most(G, 1 + epsilon, marginal.spans)
            and (not shift or gain_at_most(beyond, 1 + epsilon))
        )
    if not marginal.gain:  # nothing to scale the allowance by, so only G = 0 passes
        return all(p.is_zero() for p in G.entries)
    loss = rational(allowance / _LOSS_DIVISOR)
    return (
        _violation_is_small(G, loss, marginal)
        and is_stable_when_loaded(beyond, marginal.gain)
        and (not shift or is_semidefinite_on_axis(_relaxed_form(beyond, loss, marginal.gain)))
    )


def is_nearly_passive_within(
    model: ExactModel, kind: str, allowance: float, span: Span
) -> bool | None:
    """Whether the model is passive to within the allowance on a span of ω², by parts 1 and 2.

    It is None if these hold, but marginal modes or a pole at infinity would need part 3, which has
    no counterpart on a span.
    """
    marginal, (low, high) = marginal_modes(model, allowance), span
    cut = [
        (max(start, low), high if end is None else end if high is None else min(end, high))
        for start, end in marginal.spans
    ]
    spans = [(start, end) for start, end in cut if end is None or start < end]
    if kind == BOUNDED_REAL:
        holds = gain_at_most(model.on_axis, 1 + rational(allowance), spans)
    else:
        loss = rational(allowance / _LOSS_DIVISOR)
        holds = _violation_is_small(model.on_axis, loss, replace(marginal, spans=spans))
    if not (holds and marginal.others_are_stable):
        return False
    if has_passive_poles(model, kind):
        return None if marginal.count else True
    return None if marginal.count or not (model.G.is_proper or kind == BOUNDED_REAL) else False
