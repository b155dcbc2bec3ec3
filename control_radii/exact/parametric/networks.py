"""Passivity of a network from that of its parts.

Sums, inverses, positive multiples and negative feedback loops of positive real functions are
positive real. So a formula of series and parallel connections is passive wherever its parts are,
and those have far smaller polynomials than the whole. The converse is false: a part may turn active
while the network stays passive.
"""

from __future__ import annotations

from ..transfer import AXIS
from .conditions import Condition, Sign, oriented
from .evaluation import Evaluation, Record, static_steps
from .properties import ACTIVE, Passive, distinct, divisor_conditions, space_of

# The property that these connections keep. Bounded realness does not survive a sum.
_POSITIVE_REAL = Passive("positive_real")


def _passive_operands(nominal: Evaluation, index: int, is_static: list[bool]) -> tuple[int, ...]:
    """The operands of a step whose passivity follows from theirs; () for any other step.

    It must be a scalar sum, a product or quotient with a static operand, or a negative feedback
    loop, and both operands must be passive at the nominal values.
    """
    kind, _, operands, data = nominal.steps[index]
    if is_static[index] or any(nominal.steps[k][1] != (1, 1) for k in (index, *operands[:2])):
        return ()
    is_multiple = kind == "product" and any(is_static[k] for k in operands)
    is_inverse = kind == "quotient" and any(is_static[k] for k in operands[:2])
    if not (kind == "sum" or is_multiple or is_inverse or (kind == "feedback" and data < 0)):
        return ()
    parts = (nominal.exact_model(nominal.family(k)) for k in operands[:2])
    return tuple(operands[:2]) if all(map(_POSITIVE_REAL.holds, parts)) else ()


def conditions_of_parts(model: Record, work: float) -> tuple[Evaluation, list[Condition]] | None:
    """Conditions that suffice for a model with real elements to be positive real.

    The formula is taken apart from its last step for as long as `_passive_operands` allows. Returns
    the evaluation that the conditions belong to, and the conditions. None if the formula is no such
    network, or the nominal model fails one of them.
    """
    nominal, evaluation = Evaluation(model, work, {}), Evaluation(model, work)
    is_static, root = static_steps(nominal.steps), len(nominal.steps) - 1
    space = space_of(evaluation)
    reached, conditions = {root}, []
    for index in (index for index in range(root, -1, -1) if index in reached):
        if operands := _passive_operands(nominal, index, is_static):
            reached.update(operands)
            continue
        if index == root:
            return None
        part = evaluation.family(index)
        if (
            of_part := _POSITIVE_REAL.conditions(space, part, discrete=evaluation.discrete)
        ) is None:
            return None
        conditions += of_part
        # A sum of passive parts vanishes only if each part does, and then has no inverse. So the
        # factors of a part's numerator that are free of s must not vanish.
        for factor, power in part.G[0][0].powers.items():
            if power > 0 and not factor.order:
                gain = oriented(factor.polynomial, space.nominal)
                conditions.append(Sign(space, gain, is_strict=True, failure=ACTIVE, part=AXIS))
    conditions = distinct(divisor_conditions(evaluation, space) + conditions)
    return (evaluation, conditions) if all(c.holds_at(space.nominal) for c in conditions) else None
