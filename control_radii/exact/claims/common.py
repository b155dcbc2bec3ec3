"""Claims that several results share."""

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

# The relative room for a number that is the norm of a matrix of floats.
SLACK = 1e-13
SLACK_NOTE = f"to {SLACK:g}, relative"
EPS = 2.0**-52


def tolerance_of(problem: Record) -> float:
    """The relative accuracy that was asked for."""
    return float(problem["options"].get("tol", 1e-8))


def matrix_record(problem: Record) -> Record:
    """The model whose matrices a result refers to."""
    record: Record = problem["model"]
    if problem["realization"] is None:
        return record
    matrices = dict(zip("ABCD", problem["realization"], strict=True))
    return {"form": "statespace", "dt": record["dt"], **matrices}


def realization_scope(problem: Record) -> str:
    """What a proof about a realization does not cover."""
    is_realized = problem["realization"] is not None
    return "that the realization has the given transfer function" if is_realized else ""


def radius_scope(radius: Radius, other: str = "", is_located: bool = False) -> str:
    """The fields of a radius that a proof does not read, and whatever else it leaves out."""
    frequency = "" if is_located or math.isnan(radius.frequency) else "the frequency"
    system = "" if radius.system is None else "that .system is the perturbed model"
    return "; ".join(filter(None, [frequency, system, other]))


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
    """The bracket is in order, and as narrow as `exact` says."""
    claims = [claim("lower <= value <= upper", 0 <= radius.lower <= radius.value <= radius.upper)]
    if radius.exact:
        is_narrow = radius.lower >= radius.upper * (1 - tol - 4 * EPS)
        claims.append(claim(f"lower and upper agree to {tol:g}", is_narrow))
    return claims


def array_norm_at_most(array: Array, norm: Any, bound: fmpq) -> bool:
    """In the spectral or the Frobenius norm."""
    is_complex = has_complex(array)
    matrix = exact_matrix(array if array.ndim == 2 else array.reshape(1, -1), is_complex)
    if norm == "fro":
        return bool(sum_of_squares(matrix) <= bound**2 * (1 + is_complex))
    return norm_at_most(matrix, bound)


def has_norm(blocks: list[Array], norm: Any, value: float) -> bool:
    """Whether the greatest norm among the blocks is `value`, to the slack."""
    if not 0 <= value < math.inf:
        return False
    low, high = (rational(value) * (1 + sign * rational(SLACK)) for sign in (-1, 1))
    return all(array_norm_at_most(block, norm, high) for block in blocks) and not (
        value and all(array_norm_at_most(block, norm, low) for block in blocks)
    )


def least_harmful_excess(does_harm: Callable[[fmpq], bool], tol: float) -> float | None:
    """The first of a few hairs by which a perturbation must grow to do harm; None if none does."""
    hairs = sorted({SLACK, max(tol, SLACK)})
    return next((hair for hair in hairs if does_harm(1 + rational(hair))), None)


def agree(first: fmpq_mat, second: fmpq_mat, bound: Array) -> bool:
    """Whether two matrices differ by at most `bound`, entry by entry."""
    limits = exact_matrix(bound).entries()
    return all(abs(d) <= b for d, b in zip((first - second).entries(), limits, strict=True))


def sizes(array: Array, as_complex: bool) -> Array:
    """The moduli of the entries, laid out as `exact_matrix` lays out the entries."""
    return np.kron(np.abs(array), np.ones((1 + as_complex, 1 + as_complex)))
