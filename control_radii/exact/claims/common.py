"""Claims, tolerances and helpers that several kinds of result share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat

from ...results import Radius
from ...results.proof import Claim, claim
from ..matrices import (
    Array,
    dense,
    exact_matrix,
    has_complex,
    norm_at_most,
    rational,
    sum_of_squares,
)
from ..model import Record
from ..stability import Region

# A reported norm x passes if the exact one is within x · (1 ± SLACK). It was computed in floats, so
# it cannot be exact; 450 units of rounding cover an SVD and a rescaling. Lower bounds get no slack.
SLACK = 1e-13
SLACK_NOTE = f"to {SLACK:g}, relative"
# One unit of rounding: the spacing of floats at 1.
EPS = 2.0**-52
# The note of a claim that stays unchecked, because rounding may have moved a lossless pole.
MOVED_POLES = "it rests on poles within rounding of the boundary"
# Takes the place of the claims about a bracket, where `is_known` fails.
UNKNOWN_REGION = claim("the bracket holds", None, "there is no exact test for this region")


def is_known(region: Region) -> bool:
    """Whether the region is made of the package's own shapes, and not of a user's class."""
    return all(name in ("halfplane", "disc", "sector") for name, *_ in region or ())


def joined(*notes: str) -> str:
    """The notes that are not empty, with semicolons between them."""
    return "; ".join(filter(None, notes))


def tolerance_of(problem: Record) -> float:
    """The relative accuracy that was asked for; 1e-8 if the question records none."""
    return float(problem["options"].get("tol", 1e-8))


def matrix_record(problem: Record) -> Record:
    """The model whose matrices a result refers to: for a transfer function, its realization."""
    record: Record = problem["model"]
    if problem["realization"] is None:
        return record
    matrices = dict(zip("ABCD", problem["realization"], strict=True))
    return {"form": "statespace", "dt": record["dt"], **matrices}


def realization_scope(problem: Record) -> str:
    """What a proof about a realization does not cover."""
    is_realized = problem["realization"] is not None
    return "that the realization has the given transfer function" if is_realized else ""


def radius_scope(radius: Radius, other: str = "", *, is_located: bool = False) -> str:
    """What a proof of a radius leaves out: the fields that it does not read, and `other`.

    `is_located` says that the frequency has been checked.
    """
    frequency = "" if is_located or math.isnan(radius.frequency) else "the frequency"
    system = "" if radius.system is None else "that .system is the perturbed model"
    return joined(frequency, system, other)


def finite_array(value: Any, shape: tuple[int, ...] | None = None) -> Array | None:
    """A field as an array; None if it is not finite numbers of this shape."""
    try:
        array = None if value is None else dense(value)
    except (TypeError, ValueError):
        return None
    if array is None or not np.isfinite(array).all() or shape not in (None, array.shape):
        return None
    return array


def order_claims(radius: Radius, tol: float) -> list[Claim]:
    """That lower ≤ value ≤ upper and, if `exact`, that lower ≥ upper · (1 − tol), to rounding."""
    claims = [claim("lower <= value <= upper", 0 <= radius.lower <= radius.value <= radius.upper)]
    if radius.exact:
        is_narrow = radius.lower >= radius.upper * (1 - tol - 4 * EPS)
        claims.append(claim(f"lower and upper agree to {tol:g}", is_narrow))
    return claims


def array_norm_at_most(array: Array, norm: Any, bound: fmpq) -> bool:
    """Whether ‖array‖ ≤ bound, in the Frobenius norm if `norm` is "fro", else the spectral one."""
    is_complex = has_complex(array)
    matrix = exact_matrix(array if array.ndim == 2 else array.reshape(1, -1), as_complex=is_complex)
    if norm == "fro":  # the real form holds each entry twice
        return bool(sum_of_squares(matrix) <= bound**2 * (1 + is_complex))
    return norm_at_most(matrix, bound)


def has_norm(blocks: list[Array], norm: Any, value: float) -> bool:
    """Whether the greatest norm among the blocks is `value`, to within `SLACK`."""
    if not 0 <= value < math.inf:
        return False
    low, high = (rational(value) * (1 + sign * rational(SLACK)) for sign in (-1, 1))
    return all(array_norm_at_most(block, norm, high) for block in blocks) and not (
        value and all(array_norm_at_most(block, norm, low) for block in blocks)
    )


def norm_claim(radius: Radius, problem: Record, blocks: list[Array], norm: Any = 2) -> Claim:
    """That there are blocks, their greatest norm is `value`, and they are real if asked to be."""
    is_real = problem["options"].get("field") == "real"
    statement = f"the perturbation is {'real, ' * is_real}of norm {radius.value:.10g}"
    if norm not in (2, "fro"):
        return claim(statement, None, f"there is no exact test for the {norm:g}-norm")
    holds = bool(blocks) and has_norm(blocks, norm, radius.value)
    return claim(statement, holds and not (is_real and has_complex(*blocks)), SLACK_NOTE)


def least_failing_excess(fails: Callable[[fmpq], bool], tol: float) -> float | None:
    """The lesser e of `SLACK` and `tol` for which fails(1 + e) is true; None if neither.

    A perturbation in floats lands just inside or just outside the edge of a property, so it is
    enlarged by the factor 1 + e before it is tested. No e below `SLACK` is tried.
    """
    excesses = sorted({SLACK, max(tol, SLACK)})
    return next((excess for excess in excesses if fails(1 + rational(excess))), None)


def agree(array: Array, exact: fmpq_mat, bound: Array, *, as_complex: bool) -> bool:
    """Whether |array − exact| ≤ bound, entry by entry.

    With `as_complex`, `exact` is a real form, and the bound holds for each part of an entry.
    """
    limits = exact_matrix(np.kron(bound, np.ones((1 + as_complex, 1 + as_complex)))).entries()
    errors = (exact_matrix(array, as_complex=as_complex) - exact).entries()
    return all(abs(error) <= limit for error, limit in zip(errors, limits, strict=True))
