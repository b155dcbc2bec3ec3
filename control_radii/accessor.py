"""`sys.radii`: every public function that takes a system, bound to that system."""

from __future__ import annotations

import types
import warnings
from collections.abc import Callable, Iterable
from typing import Any


class Radii:
    """The functions of `control_radii`, with this system as their first argument.

    Examples
    --------
    >>> ct.tf(1, [1, 1]).radii.is_passive()
    True
    """

    def __init__(self, sys: Any, functions: Iterable[Callable[..., Any]]) -> None:
        vars(self).update(
            {function.__name__: types.MethodType(function, sys) for function in functions}
        )

    def __repr__(self) -> str:
        return f"<radii: {', '.join(sorted(vars(self)))}>"


class _Accessor:
    """A descriptor, so that `sys.radii` is made when it is asked for and is stored in no model."""

    def __init__(self, functions: Iterable[Callable[..., Any]]) -> None:
        self.functions = tuple(functions)

    def __get__(self, sys: Any, owner: type | None = None) -> Any:
        return self if sys is None else Radii(sys, self.functions)


def register(classes: Iterable[type], functions: Iterable[Callable[..., Any]]) -> None:
    """Set `radii` on each class, with a warning if something else has that name."""
    accessor = _Accessor(functions)
    for cls in classes:
        if hasattr(cls, "radii") and type(cls.radii).__module__ != __name__:
            warnings.warn(f"control_radii replaces the existing {cls.__name__}.radii", stacklevel=2)
        cls.radii = accessor  # type: ignore[attr-defined]
