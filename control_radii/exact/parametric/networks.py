"""Passivity of a network from that of its parts.

Sums, inverses, positive multiples and negative feedback loops of positive real functions are
positive real. So a formula of series and parallel connections is passive wherever its parts are,
and those have far smaller polynomials than the whole. The converse is false: a part may turn active
while the network stays passive.
"""

from __future__ import annotations

from ..transfer import AXIS
from .conditions import Condition, Sign, oriented
from .evaluation import Evaluation, Record
from .properties import ACTIVE, Passive, distinct, divisor_conditions, space_of

_POSITIVE_REAL = Passive("positive_real")


def _connected(nominal: Evaluation, place: int, is_static: list[bool]) -> tuple[int, ...]:
    """The operands of a step that is passive if they are; none for any other."""
    kind, _, operands, data = nominal.steps[place]
    if is_static[place] or any(nominal.steps[k][1] != (1, 1) for k in (place, *operands[:2])):
        return ()
    is_multiple = kind == "product" and any(is_static[k] for k in operands)
    is_inverse = kind == "quotient" and any(is_static[k] for k in operands[:2])
    if not (kind == "sum" or is_multiple or is_inverse or (kind == "feedback" and data < 0)):
        return ()
    parts = (nominal.exact_model(nominal.family(k)) for k in operands[:2])
    return tuple(operands[:2]) if all(map(_POSITIVE_REAL.holds, parts)) else ()


def _static_steps(evaluation: Evaluation) -> list[bool]:
    is_static: list[bool] = []
    for kind, _, operands, data in evaluation.steps:
        has_s = kind in ("states", "polynomial") or (
            kind == "transfer" and len(data[0]) + len(data[1]) > 2
        )
        is_static.append(not has_s and all(is_static[k] for k in operands))
    return is_static


def conditions_of_parts(model: Record, work: float) -> tuple[Evaluation, list[Condition]] | None:
    """Conditions that suffice for a model with real elements; None if it is no such network."""
    nominal, evaluation = Evaluation(model, work, {}), Evaluation(model, work)
    is_static, root, space = _static_steps(nominal), len(nominal.steps) - 1, space_of(evaluation)
    reached, conditions = {root}, []
    for place in (place for place in range(root, -1, -1) if place in reached):
        if operands := _connected(nominal, place, is_static):
            reached.update(operands)
            continue
        if place == root:
            return None
        part = evaluation.family(place)
        if (own := _POSITIVE_REAL.conditions(space, part, evaluation.discrete)) is None:
            return None
        # A sum of passive parts is zero only if each of them is, and may then not be inverted.
        gains = [
            f.polynomial for f, power in part.G[0][0].powers.items() if power > 0 and not f.order
        ]
        conditions += own + [
            Sign(space, oriented(p, space.nominal), True, ACTIVE, AXIS) for p in gains
        ]
    conditions = distinct(divisor_conditions(evaluation, space) + conditions)
    return (evaluation, conditions) if all(c.holds_at(space.nominal) for c in conditions) else None
