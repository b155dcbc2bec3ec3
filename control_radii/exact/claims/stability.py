"""The claims of a stability radius."""

from __future__ import annotations

import cmath
import math
from typing import Any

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
    UNKNOWN_REGION,
    finite_array,
    has_norm,
    is_known,
    least_failing_excess,
    matrix_record,
    norm_claim,
    order_claims,
    radius_scope,
    realization_scope,
    tolerance_of,
)

# Why a bound on a real radius stays unchecked.
_NO_REAL_TEST = "a real radius with several ports has no exact test, and the complex one is smaller"


def _default_region(*, discrete: bool) -> list[tuple[Any, ...]]:
    """The stable region of the time base, as it would be recorded."""
    return [("disc", 1.0, 0.0) if discrete else ("halfplane", 0.0)]


def prove(radius: Radius, problem: Record) -> Proof:
    """The claims on the bracket, the perturbation, the critical point and its frequency."""
    options, record, tol = problem["options"], problem["model"], tolerance_of(problem)
    field, region = options["field"], options.get("region")
    subject, claims = f"{field} stability radius", order_claims(radius, tol)
    if not is_known(region):
        return Proof(subject=subject, claims=(*claims, UNKNOWN_REGION), scope=radius_scope(radius))
    changes_A = options.get("perturb") == "A" or record["form"] == "array"
    if changes_A:
        record = {**matrix_record(problem), "B": None, "C": None, "D": None}
    loop = Loop(ExactModel.of(record), region, changes_A=changes_A)
    delta, located = finite_array(radius.perturbation, loop.shape), []
    if radius.upper == 0:
        is_stable = loop.is_stable()
        holds = None if is_stable is None else not is_stable
        claims.append(claim("the model is not stable, so the radius is 0", holds))
    elif 0 <= radius.lower <= radius.upper:
        claims += _bracket_claims(radius, loop, field, delta, tol)
    if radius.value != math.inf or radius.perturbation is not None:
        claims.append(norm_claim(radius, problem, [] if delta is None else [delta]))
        if delta is not None and 0 < radius.value < math.inf:
            claims.append(_singularity_claim(radius, loop, record, delta, tol))
            located = _frequency_claims(radius, record["dt"], region)
    scope = radius_scope(radius, realization_scope(problem) * changes_A, is_located=bool(located))
    return Proof(subject=subject, claims=(*claims, *located), scope=scope)


def _frequency_claims(radius: Radius, dt: float | bool | None, region: Region) -> list[Claim]:
    """That `point` is jω, or exp(jω·dt), for the reported ω, to a few units of rounding.

    There is no claim for a region other than the default one, where the meaning of a frequency
    depends on the part of the boundary.
    """
    if radius.point is None or region not in (None, _default_region(discrete=bool(dt))):
        return []
    point = complex(radius.point)
    if cmath.isinf(point):
        holds = math.isinf(radius.frequency)
    elif dt:
        # The angle may be off by 8 units of rounding of π, which is less than 32·EPS.
        is_below_nyquist = abs(radius.frequency * dt) <= math.pi * (1 + 8 * EPS)
        holds = is_below_nyquist and abs(cmath.exp(1j * radius.frequency * dt) - point) <= 32 * EPS
    else:
        holds = math.isclose(radius.frequency, point.imag, rel_tol=8 * EPS)
    return [claim(f"that point has the frequency {radius.frequency:.7g} rad/s", holds)]


def _bracket_claims(
    radius: Radius, loop: Loop, field: str, delta: Array | None, tol: float
) -> list[Claim]:
    """That the radius is at least `lower`, and at most `upper`.

    Where `Loop.radius_at_least` cannot decide the upper bound, the real perturbation must prove it.
    """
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
    to_upper = rational(radius.upper) / rational(radius.value) if radius.value else fmpq(1)
    excess = least_failing_excess(lambda f: loop.is_destabilized_by(delta, f * to_upper), tol)
    if excess is None:
        return [*claims, claim(statement, None, "the perturbation does not destabilize")]
    return [*claims, claim(statement, True, f"to {excess:g}, relative: the perturbation shows it")]


def _is_on_boundary(point: complex, region: Region, *, discrete: bool) -> bool:
    """Whether the point is on the boundary of one of the region's parts.

    Its distance may be 16 units of rounding of the numbers that define the boundary there.
    """
    parts = region or _default_region(discrete=discrete)
    if cmath.isinf(point):
        return any(name != "disc" for name, *_ in parts)
    for name, *values in parts:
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
    """That Δ puts a pole at the boundary point λ, to the accuracy a of the result.

    That is σmin(I − ΔG(λ)) ≤ a for a loop, and σmin(λE − A − Δ) ≤ a·‖Δ‖ for a change of A. Here a
    is `tol`, or the relative width of the bracket if that is larger.
    """
    statement = "it puts a pole on the boundary, at .point"
    point = complex(math.nan if radius.point is None else radius.point)
    if not _is_on_boundary(point, loop.region, discrete=loop.model.discrete):
        return claim(statement, False, "that point is not on the boundary")
    width = 1 - radius.lower / radius.upper if 0 <= radius.lower <= radius.upper != 0 else 0.0
    accuracy = max(tol, width)  # tol, if the width is NaN
    note, change = f"to {accuracy:.2g}", exact_matrix(delta, as_complex=True)
    if loop.changes_A:
        if cmath.isinf(point):
            return claim(statement, False)
        A, *_, E = float_matrices(record)
        mass = np.eye(len(A)) if E is None else E
        pencil = exact_matrix(point * np.eye(len(A)), as_complex=True) * exact_matrix(
            mass, as_complex=True
        )
        # The point is a float too, and may be a few units of rounding off.
        bound = accuracy * radius.value + 4 * EPS * abs(point) * float(np.linalg.norm(mass, 2))
        moved = pencil - exact_matrix(A, as_complex=True) - change
        return claim(statement, is_nearly_singular(moved, rational(bound)), note)
    try:
        gain = change * loop.model.value_at(point)
        unit = identity(gain.nrows())
        if is_nearly_singular(unit - gain, rational(accuracy)):
            return claim(statement, True, note)
        # Beside a sharp peak, the rounding of the point alone changes ΔG by more than that.
        nearby = point if cmath.isinf(point) else point * (1 + 4 * EPS)
        variation = square_root(sum_of_squares(change * loop.model.value_at(nearby) - gain))
    except ZeroDivisionError:
        # A result that proves no stability may rest on a cancellation of that pole.
        note = "the model has a pole there already"
        return claim(statement, False if radius.lower else None, note)
    holds = is_nearly_singular(unit - gain, rational(accuracy) + variation)
    return claim(statement, holds, f"{note}, and the rounding of that point")
