"""Exact passivity.

Method. A bounded real G is stable with gain at most 1. G is positive real exactly if
(I − G)(I + G)⁻¹ is bounded real: if G + G* ⪰ 0 on the axis and (I + G)⁻¹ is stable. That covers
poles on the axis and at infinity without forming a residue.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from flint import fmpq

from .matrices import (
    Number,
    identity,
    is_semidefinite,
    norm_at_most,
    rational,
    square_root,
    sum_of_squares,
)
from .model import ExactModel
from .popov import gain_form, is_definite_on_axis, is_semidefinite_on_axis, popov_function
from .real_roots import EVERYWHERE, Span
from .transfer import Transfer, real_form_matrix, root_moduli

# The `kind` of passivity that bounds the gain by 1. Any other kind is positive realness.
BOUNDED_REAL = "bounded_real"
# A reported margin may be off by MIN_MARGIN_TOL · g besides its relative tolerance, where g is the
# typical gain, or 1 for a gain bound. A margin near 0 is a difference of numbers of size g, so it
# has no relative accuracy. The value is about 4500 units of rounding; proofs print the slack.
MIN_MARGIN_TOL = 1e-12


def _margin_form(G: Transfer, kind: str, margin: fmpq) -> Transfer:
    """The Φ that is semidefinite where G has the margin m: (1 − m)²I − G*G, or G + G* − 2mI."""
    if kind == BOUNDED_REAL:
        return gain_form(G, (1 - margin) ** 2)
    return popov_function(G, 0, 1, -2 * margin)


def margin_at_least(
    model: ExactModel, kind: str, margin: Number, spans: Sequence[Span] = EVERYWHERE
) -> bool:
    """Whether λmin (G + G*)/2, or 1 − σ₁(G), is ≥ `margin` for all ω² in the spans, poles apart."""
    if kind == BOUNDED_REAL and rational(margin) > 1:
        return False
    return is_semidefinite_on_axis(_margin_form(model.on_axis, kind, rational(margin)), spans)


def is_margin_below(model: ExactModel, kind: str, omega: float, margin: fmpq) -> bool:
    """Whether a stable model has less than `margin` at s = jω of `on_axis`; ω may be infinite."""
    G = model.on_axis
    if omega == math.inf:
        value = G.at_infinity()
    else:
        value = real_form_matrix(*G.at(fmpq(0), rational(omega)))
    if kind == BOUNDED_REAL:
        return margin > 1 or not norm_at_most(value, 1 - margin)
    return not is_semidefinite(value + value.transpose() - identity(value.nrows()) * 2 * margin)


def is_stable_when_loaded(G: Transfer, load: fmpq) -> bool:
    """Whether (load · I + G)⁻¹ exists and is stable."""
    inverse = G.affine(fmpq(1), load).inverse()
    return inverse is not None and inverse.is_stable()


def is_passive(model: ExactModel, kind: str = "positive_real") -> bool:
    """Whether G is positive or bounded real, and no mode, hidden or not, is beyond the boundary."""
    if model.has_unstable_mode() or not margin_at_least(model, kind, 0):
        return False
    G = model.on_axis
    return G.is_stable() or (kind != BOUNDED_REAL and is_stable_when_loaded(G, fmpq(1)))


def has_passive_poles(model: ExactModel, kind: str) -> bool:
    """Whether the poles allow passivity, whatever the margin is.

    No mode may be unstable. Poles on the boundary rule out a gain bound. They allow positive
    realness if G + rI is passive for a large r; r = 2¹¹⁰⁰ exceeds any margin that a float can hold.
    """
    if model.has_unstable_mode() or model.on_axis.is_stable():
        return not model.has_unstable_mode()
    return kind != BOUNDED_REAL and is_passive(model.plus_identity(fmpq(2) ** 1100))


def margin_tolerance(model: ExactModel, kind: str, allowance: float) -> fmpq:
    """The absolute tolerance of a margin: max(MIN_MARGIN_TOL, allowance) times the typical gain.

    For a gain bound, 1 takes the place of the typical gain.
    """
    unit = fmpq(1) if kind == BOUNDED_REAL else typical_gain(model.on_axis)
    return unit * rational(max(MIN_MARGIN_TOL, allowance))


def is_strictly_passive(model: ExactModel, kind: str = "positive_real") -> bool:
    """Whether the model is asymptotically stable, with a positive margin at infinity too."""
    return model.is_stable() and is_definite_on_axis(_margin_form(model.on_axis, kind, fmpq(0)))


def typical_gain(G: Transfer, frequencies: list[fmpq] | None = None) -> fmpq:
    """The median of ‖G(ω/8 + jω)‖_F over up to 7 frequencies ω; by default the poles' moduli.

    The real part keeps the points away from lossless poles. The result only scales tolerances, so a
    few samples are enough.
    """
    frequencies = sorted((root_moduli(G.den) if frequencies is None else frequencies) or [fmpq(1)])
    squares = []
    for omega in frequencies[:: 1 + len(frequencies) // 7]:
        try:
            squares.append(sum(map(sum_of_squares, G.at(omega / 8, omega)), fmpq(0)))
        except ZeroDivisionError:  # an unstable pole at this very point
            continue
    return square_root(sorted(squares)[(len(squares) - 1) // 2]) if squares else fmpq(0)
