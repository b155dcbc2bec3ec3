"""python-control's arithmetic operators, extended to uncertain operands."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np


def first_uncertain(value: Any) -> Any:
    """The value if it is uncertain, or else the first such entry of a list or array; or None.

    It goes by an attribute, not by the class, which is another one after a second import.
    """
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.flat)
    if isinstance(value, list | tuple):
        return next((x for x in map(first_uncertain, value) if x is not None), None)
    return value if getattr(type(value), "is_uncertain", False) else None


def extend_operators() -> None:
    """Patch the operators of `StateSpace` and `TransferFunction` to accept uncertain operands.

    For an uncertain divisor, or an array of parameters, python-control raises instead of leaving
    the operation to us. Other operands reach the original methods. Calling this again changes
    nothing.
    """
    names = ("__mul__", "__rmul__", "__add__", "__radd__", "__truediv__")
    for cls, name in itertools.product((ct.StateSpace, ct.TransferFunction), names):
        if not hasattr(method := getattr(cls, name), "takes_uncertain"):
            setattr(cls, name, _taking_uncertain(method, name))


def _taking_uncertain(method: Callable[[Any, Any], Any], name: str) -> Any:
    """Wrap the operator `name`, so that an uncertain operand makes the system uncertain too."""

    @functools.wraps(method)
    def extended(self: Any, other: Any) -> Any:
        if (uncertain := first_uncertain(other)) is not None:
            return uncertain._as_operand_of(self, name, other)
        return method(self, other)

    extended.takes_uncertain = True  # type: ignore[attr-defined]
    return extended
