"""Validation of matrices and options, with errors that name the cause."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, TypeVar, get_args

import numpy as np
import scipy.sparse
from control.exception import ControlDimension

from ..linalg.arrays import Array
from ..linalg.boundary import Timebase
from .limits import require_array, require_ports, require_sparse_copy
from .limits import require_memory as require_memory

# The values of the options `kind` and `field`, as types and as tuples for `choice`.
Kind: TypeAlias = Literal["positive_real", "bounded_real"]
Field: TypeAlias = Literal["complex", "real"]
KINDS: tuple[Kind, ...] = get_args(Kind)
FIELDS: tuple[Field, ...] = get_args(Field)
_Option = TypeVar("_Option", bound=str)


class Unstated(str):
    """The default of an option, told apart from the same value stated by the caller."""


def numeric(value: Any, name: str) -> Array:
    """Return a finite float64 or complex128 copy; complex only if an entry is."""
    if scipy.sparse.issparse(value):
        require_array(value.shape, name, is_complex=np.iscomplexobj(value))
        value = value.toarray()
    try:
        array = np.array(value, subok=False)
    except ValueError:
        raise ControlDimension(f"{name} has rows of different lengths") from None
    if array.dtype.kind == "O" and all(isinstance(x, numbers.Number) for x in array.flat):
        array = array.astype(complex)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {type(value).__name__} ({array.dtype})")
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        raise ValueError(f"{name} has a NaN or infinite entry at {where}; all must be finite")
    if array.dtype.kind == "c" and array.imag.any():
        return array.astype(complex, copy=False)
    return np.asarray(array.real, dtype=float, order="C")


def square_matrix(value: Any, name: str, *, keep_sparse: bool = False) -> Any:
    """Return a validated square matrix; a scalar counts as 1 × 1."""
    matrix: Any
    if keep_sparse and scipy.sparse.issparse(value):
        require_sparse_copy(value, name)
        matrix = scipy.sparse.csc_array(value, copy=True)
        data = numeric(matrix.data, f"the stored data of {name}")
        matrix = scipy.sparse.csc_array((data, matrix.indices, matrix.indptr), matrix.shape)
    else:
        matrix = numeric(value, name)
        if matrix.size <= 1:
            matrix = matrix.reshape(matrix.size, matrix.size)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ControlDimension(f"{name} must be a square matrix, but has shape {matrix.shape}")
    return matrix


def port_counts(n: int, B: tuple[int, ...], C: tuple[int, ...]) -> tuple[int, int]:
    """The numbers of outputs and inputs, from the shapes of B and C; 0 if a shape does not fit."""
    outputs = math.prod(C) // n if n and (n == 1 or C[-1:] == (n,)) else 0
    inputs = math.prod(B) // n if n and (n == 1 or B[:1] == (n,)) else 0
    return outputs, inputs


def port_matrices(n: int, B: Any, C: Any, D: Any) -> tuple[Array, Array, Array]:
    """Return B, C and D as matrices that fit n states.

    A vector becomes a row or a column, whichever fits. A missing D, or a scalar 0, becomes zeros.
    """
    # Arrays show their size before they are copied or filled in; lists only afterwards.
    require_ports(n, port_counts(n, getattr(B, "shape", ()), getattr(C, "shape", ())))
    B, C = numeric(B, "B"), numeric(C, "C")
    require_ports(n, port_counts(n, B.shape, C.shape))
    D = numeric([] if D is None else D, "D")
    if n == 0 and not B.size and not C.size:
        D = np.atleast_2d(D)
        B, C = np.zeros((0, D.shape[1])), np.zeros((D.shape[0], 0))
    if B.ndim < 2:
        B = B.reshape(1, -1) if n == 1 else B.reshape(-1, 1)
    if C.ndim < 2:
        C = C.reshape(-1, 1) if n == 1 else C.reshape(1, -1)
    if B.ndim != 2 or B.shape[0] != n:
        raise ControlDimension(f"B must have {n} rows, one per state, but has shape {B.shape}")
    if C.ndim != 2 or C.shape[1] != n:
        raise ControlDimension(f"C must have {n} columns, one per state, but has shape {C.shape}")
    shape = (C.shape[0], B.shape[1])
    if 0 in shape:
        raise ControlDimension("the model needs at least one input and one output")
    if D.size == 0 or (D.size == 1 and not D.any()):
        D = np.zeros(shape)
    elif D.ndim < 2 and 1 in shape and D.size == max(shape):
        D = D.reshape(shape)
    if D.shape != shape:
        raise ControlDimension(
            f"D must have shape {shape}, outputs by inputs, but has shape {D.shape}"
        )
    return B, C, D


def timebase(dt: Any) -> Timebase:
    """Return python-control's `dt`: 0 or None (continuous), True or a period."""
    if dt is None:
        return None
    if isinstance(dt, bool | np.bool_):
        return True if dt else 0
    return number(dt, "dt", least=0.0) or 0


def number(
    value: Any,
    name: str,
    *,
    least: float = -math.inf,
    above: float = -math.inf,
    below: float = math.inf,
) -> float:
    """Return a finite real option that lies in the stated range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    result = float(value)
    if not (least <= result < below and result > above):
        limits = {"at least": least, "above": above, "below": below}
        wanted = "".join(f", {k} {v:g}" for k, v in limits.items() if math.isfinite(v))
        raise ValueError(f"{name} must be finite{wanted}; got {value!r}")
    return result


class _Unspecified(float):
    """A default that can be told from the same number, passed on purpose."""


# The default relative width of a bracket, about √eps. Uncertain models and loops have defaults of
# their own, which apply if `tol` is this very object.
DEFAULT_TOL: float = _Unspecified(1e-8)


def tolerance(tol: Any) -> float:
    """Return a relative tolerance that double precision can honour: 1e-14 ≈ 45 eps at least."""
    return number(tol, "tol", least=1e-14, below=1.0)


def choice(value: Any, name: str, options: Sequence[_Option]) -> _Option:
    """Return one of `options`, suggesting the nearest for a misspelling."""
    if isinstance(value, str) and value in options:
        return options[options.index(value)]
    close = difflib.get_close_matches(str(value).lower(), options, n=1)
    hint = f"; did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}{hint}")


def frequency_band(band: Any, dt: Timebase) -> tuple[float, float]:
    """Return (low, high) in rad/s, cut off at the Nyquist frequency."""
    try:
        low, high = (float(edge) for edge in band)
    except (TypeError, ValueError):
        raise TypeError(f"band must be a pair (low, high) in rad/s, not {band!r}") from None
    if not 0 <= low < high:
        raise ValueError(f"band needs 0 <= low < high, in rad/s; got {band!r}")
    nyquist = math.pi / float(dt) if dt else math.inf
    if low >= nyquist:
        raise ValueError(f"band starts beyond the Nyquist frequency, {nyquist:g} rad/s")
    return low, min(high, nyquist)
