"""The claims of an `Index`."""

from __future__ import annotations

import math

from flint import fmpq

from ...results import Index
from ...results.proof import REFUTED, Claim, Proof, claim
from ..allowance import marginal_modes
from ..matrices import rational
from ..model import ExactModel, Record
from ..passivity import is_passive
from ..popov import gain_form, is_semidefinite_on_axis
from .common import SLACK, tolerance_of
from .passivity import margin_claim


def prove(index: Index, problem: Record) -> Proof:
    """The value over all frequencies."""
    model, tol = ExactModel.of(problem["model"]), tolerance_of(problem)
    statement = f"the index is {index.value:.10g}"
    if problem["options"].get("band") is not None:
        found = claim(statement, None, "there is no exact test for an index over a band")
    elif math.isnan(index.value):
        found = claim(statement, False)
    elif index.index == "input":
        found = _margin(model, index.value, tol)
    elif index.index == "output":
        inverse = model.G.inverse()
        if inverse is None:
            found = claim(statement, None, "G has no inverse")
        else:
            found = _margin(ExactModel(inverse, model.discrete, model.is_complex), index.value, tol)
    else:
        found = claim(statement, *_scattering(model, index, tol))
    return Proof(
        f"passivity index ({index.index})",
        (found,),
        "" if math.isnan(index.frequency) else "the frequency",
    )


def _margin(model: ExactModel, value: float, tol: float) -> Claim:
    """The largest ν for which the model minus νI is passive."""
    if value == -math.inf:
        if model.is_stable() or model.has_unstable_mode():
            return claim("the index is -inf", not model.is_stable())
        return claim("the index is -inf", None, "it rests on a pole on the boundary or at infinity")
    found = margin_claim(model, "positive_real", value, tol, name="the index")
    if model.is_stable() or not math.isfinite(value):
        return found
    # The margin is the index only if the poles allow passivity at all.
    offset = 2 * abs(rational(value)) + 1
    if is_passive(model.with_transfer(model.G.affine(fmpq(1), offset))):
        return found
    if found.outcome != REFUTED and marginal_modes(model, tol).count:
        return claim(found.statement, None, "it rests on poles within rounding of the boundary")
    return claim(found.statement, False)


def _scattering(model: ExactModel, index: Index, tol: float) -> tuple[bool | None, str]:
    """Both indices are functions of the gain R of (I − G)(I + G)⁻¹ = 2(I + G)⁻¹ − I."""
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

    room = (abs(value) * rational(tol) + rational(10 * SLACK)) * (-1) ** (index.index == "io")
    return is_reached(value + room) and not is_reached(value - room), f"to {tol:g}, relative"
