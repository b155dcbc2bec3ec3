"""The claims of a stability radius."""

from __future__ import annotations

import cmath
import math

import numpy as np
from flint import fmpq

from ...results import Radius
from ...results.proof import Claim, Proof, claim
from ..matrices import (
    Array,
    exact_matrix,
    has_complex,
    identity,
    is_nearly_singular,
    rational,
    square_root,
    sum_of_squares,
)
from ..model import ExactModel, Record, float_matrices
from ..stability import Loop, Region
from .common import (
    EPS,
    SLACK,
    SLACK_NOTE,
    finite_array,
    has_norm,
    least_harmful_excess,
    matrix_record,
    order_claims,
    radius_scope,
    realization_scope,
    tolerance_of,
)

_NO_REAL_TEST = "a real radius with several ports has no exact test, and the complex one is smaller"


def is_known(region: Region) -> bool:
    """Whether the region is made of the package's own shapes."""
    return all(name in ("halfplane", "disc", "sector") for name, *_ in region or ())


def prove(radius: Radius, problem: Record) -> Proof:
    """The bracket, and the perturbation."""
    options, record, tol = problem["options"], problem["model"], tolerance_of(problem)
    field, region = options["field"], options.get("region")
    subject, claims = f"{field} stability radius", order_claims(radius, tol)
    if not is_known(region):
        unknown = claim("the bracket holds", None, "there is no exact test for this region")
        return Proof(subject, (*claims, unknown), radius_scope(radius))
    changes_A = options.get("perturb") == "A" or record["form"] == "array"
    if changes_A:
        record = {**matrix_record(problem), "B": None, "C": None, "D": None}
    loop = Loop(ExactModel.of(record), region, changes_A)
    delta, located = finite_array(radius.perturbation, loop.shape), []
    if radius.upper == 0:
        is_stable = loop.is_stable()
        holds = None if is_stable is None else not is_stable
        claims.append(claim("the model is not stable, so the radius is 0", holds))
    elif 0 <= radius.lower <= radius.upper:
        claims += _bracket_claims(radius, loop, field, delta, tol)
    if radius.value != math.inf or radius.perturbation is not None:
        has_size = delta is not None and has_norm([delta], 2, radius.value)
        is_allowed = field == "complex" or not has_complex(delta)
        statement = f"the perturbation is {'real, ' * (field == 'real')}of norm {radius.value:.10g}"
        claims.append(claim(statement, has_size and is_allowed, SLACK_NOTE))
        if delta is not None and 0 < radius.value < math.inf:
            claims.append(_singularity_claim(radius, loop, record, delta, tol))
            located = _frequency_claims(radius, record["dt"], region)
    scope = radius_scope(radius, realization_scope(problem) * changes_A, bool(located))
    return Proof(subject, (*claims, *located), scope)


def _frequency_claims(radius: Radius, dt: float | bool | None, region: Region) -> list[Claim]:
    """In another region, what a frequency means depends on the part of its boundary."""
    if radius.point is None or region not in (
        None,
        [("disc", 1.0, 0.0) if dt else ("halfplane", 0.0)],
    ):
        return []
    point = complex(radius.point)
    if cmath.isinf(point):
        holds = math.isinf(radius.frequency)
    elif dt:
        holds = abs(radius.frequency * dt) <= math.pi * (1 + 8 * EPS) and (
            abs(cmath.exp(1j * radius.frequency * dt) - point) <= 32 * EPS
        )
    else:
        holds = math.isclose(radius.frequency, point.imag, rel_tol=8 * EPS)
    return [claim(f"that point has the frequency {radius.frequency:.7g} rad/s", holds)]


def _bracket_claims(
    radius: Radius, loop: Loop, field: str, delta: Array | None, tol: float
) -> list[Claim]:
    holds = loop.radius_at_least(radius.lower, field)
    statement = f"the radius is at least {float(radius.lower)!r}"
    if radius.lower == math.inf:
        statement = "no perturbation destabilizes the model"
    has_test = field == "complex" or loop.shape == (1, 1)
    reason = "it is too close to call in this sector" if has_test else _NO_REAL_TEST
    claims = [claim(statement, holds, reason if holds is None else "")]
    if radius.upper == math.inf:
        return claims
    statement = f"the radius is at most {float(radius.upper)!r}"
    exceeds = loop.radius_at_least(rational(radius.upper) * (1 + rational(SLACK)), field)
    if exceeds is not None:
        return [*claims, claim(statement, not exceeds, SLACK_NOTE)]
    if delta is None or has_complex(delta) or not has_norm([delta], 2, radius.value):
        return [*claims, claim(statement, None, reason)]
    stretch = rational(radius.upper) / rational(radius.value) if radius.value else fmpq(1)
    hair = least_harmful_excess(lambda f: loop.survives(delta, f * stretch) is False, tol)
    if hair is None:
        return [*claims, claim(statement, None, "the perturbation, enlarged a little, is harmless")]
    return [*claims, claim(statement, True, f"to {hair:g}, relative: the perturbation shows it")]


def _is_on_boundary(point: complex, region: Region, discrete: bool) -> bool:
    """To rounding."""
    for name, *values in region or [("disc", 1.0, 0.0) if discrete else ("halfplane", 0.0)]:
        if cmath.isinf(point):
            if name != "disc":
                return True
            continue
        if name == "disc":
            distance, size = abs(point - values[1]) - values[0], values[0] + abs(values[1])
        elif name == "halfplane":
            distance, size = point.real + values[0], abs(values[0])
        else:
            distance, size = point.real + values[0] * abs(point), abs(point)
        if abs(distance) <= 16 * EPS * size:
            return True
    return False


def _singularity_claim(
    radius: Radius, loop: Loop, record: Record, delta: Array, tol: float
) -> Claim:
    statement = "it puts a pole on the boundary, at .point"
    point = complex(math.nan if radius.point is None else radius.point)
    if not _is_on_boundary(point, loop.region, loop.model.discrete):
        return claim(statement, False, "that point is not on the boundary")
    width = 1 - radius.lower / radius.upper if 0 <= radius.lower <= radius.upper != 0 else 0.0
    accuracy = max(tol, width)  # tol, if the width is NaN
    note, change = f"to {accuracy:.2g}", exact_matrix(delta, True)
    if loop.changes_A:
        if cmath.isinf(point):
            return claim(statement, False)
        A, *_, E = float_matrices(record)
        mass = np.eye(len(A)) if E is None else E
        pencil = exact_matrix(point * np.eye(len(A)), True) * exact_matrix(mass, True)
        # The point is a float too, and may be a few units of rounding off.
        room = accuracy * radius.value + 4 * EPS * abs(point) * float(np.linalg.norm(mass, 2))
        moved = pencil - exact_matrix(A, True) - change
        return claim(statement, is_nearly_singular(moved, rational(room)), note)
    try:
        gain = change * loop.model.value_at(point)
        unit = identity(gain.nrows())
        if is_nearly_singular(unit - gain, rational(accuracy)):
            return claim(statement, True, note)
        nearby = point if cmath.isinf(point) else point * (1 + 4 * EPS)
        drift = square_root(sum_of_squares(change * loop.model.value_at(nearby) - gain))
    except ZeroDivisionError:
        # A result that proves no stability may rest on a cancellation of that pole.
        return claim(
            statement, False if radius.lower else None, "the model has a pole there already"
        )
    holds = is_nearly_singular(unit - gain, rational(accuracy) + drift)
    return claim(statement, holds, f"{note}, and the rounding of that point")
