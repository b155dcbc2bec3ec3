"""The claims of an `Index`."""

from __future__ import annotations

import math

from flint import fmpq

from ...results import Index
from ...results.proof import REFUTED, Claim, Proof, claim
from ..allowance import has_marginal_modes
from ..matrices import rational
from ..model import ExactModel, Record
from ..passivity import is_passive
from ..popov import gain_form, is_semidefinite_on_axis
from .common import MOVED_POLES, SLACK, tolerance_of
from .passivity import margin_claim


def prove(index: Index, problem: Record) -> Proof:
    """The claim on the value. The output index of G is the input index of G⁻¹."""
    model, tol = ExactModel.of(problem["model"]), tolerance_of(problem)
    statement = f"the index is {index.value:.10g}"
    if problem["options"].get("band") is not None:
        found = claim(statement, None, "there is no exact test for an index over a band")
    elif math.isnan(index.value):
        found = claim(statement, False)
    elif index.index == "input":
        found = _input_index_claim(model, index.value, tol)
    elif index.index != "output":
        found = claim(statement, *_scattering_test(model, index, tol))
    elif (inverse := model.G.inverse()) is None:
        found = claim(statement, None, "G has no inverse")
    else:
        inverted = ExactModel(inverse, model.discrete, model.is_complex)
        found = _input_index_claim(inverted, index.value, tol)
    scope = "" if math.isnan(index.frequency) else "the frequency"
    return Proof(subject=f"passivity index ({index.index})", claims=(found,), scope=scope)


def _input_index_claim(model: ExactModel, value: float, tol: float) -> Claim:
    """That `value` is the largest ν for which G − νI is passive."""
    if value == -math.inf:
        if model.is_stable() or model.has_unstable_mode():
            return claim("the index is -inf", not model.is_stable())
        return claim("the index is -inf", None, "it rests on a pole on the boundary or at infinity")
    found = margin_claim(model, "positive_real", value, tol, name="the index")
    if model.is_stable() or not math.isfinite(value):
        return found
    # The margin is the index only if the poles allow passivity at all. This offset makes the
    # margin positive, so that only the poles can fail the test.
    if is_passive(model.plus_identity(2 * abs(rational(value)) + 1)):
        return found
    if found.outcome != REFUTED and has_marginal_modes(model, tol):
        return claim(found.statement, None, MOVED_POLES)
    return claim(found.statement, False)


def _scattering_test(model: ExactModel, index: Index, tol: float) -> tuple[bool | None, str]:
    """Whether the "relative" or the "io" index is right, and the note for its claim.

    With S = (I − G)(I + G)⁻¹ = 2(I + G)⁻¹ − I, the relative index is R = ‖S‖∞, and the io index is
    τ = (1 − R²)/(2(1 + R²)). If S is not stable, they are ∞ and −1/2.
    """
    inverse = model.on_axis.affine(fmpq(1), fmpq(1)).inverse()
    is_bounded = inverse is not None and inverse.is_stable()
    if index.value == (math.inf if index.index == "relative" else -0.5):
        return not is_bounded, ""
    if inverse is None or not is_bounded or math.isinf(index.value):
        return False, ""
    S, value = inverse.affine(fmpq(2), fmpq(-1)), rational(index.value)

    def is_reached(trial: fmpq) -> bool:
        """Whether the relative index is at most, or the io index at least, `trial`."""
        if index.index == "relative":
            return trial >= 0 and is_semidefinite_on_axis(gain_form(S, trial**2))
        if 2 * trial <= -1:
            return True
        return is_semidefinite_on_axis(gain_form(S, (1 - 2 * trial) / (1 + 2 * trial)))

    # An index near 0 has no relative accuracy, hence the absolute part of 1e-12, the size of
    # `MIN_MARGIN_TOL`. The sign points to where `is_reached` is true.
    slack = (abs(value) * rational(tol) + rational(10 * SLACK)) * (-1) ** (index.index == "io")
    return is_reached(value + slack) and not is_reached(value - slack), f"to {tol:g}, relative"
