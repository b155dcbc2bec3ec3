"""Results as plain data. Pickles name these functions, under `control_radii.results`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import control as ct

from ..legacy import migrated

# What `restore` builds, by the name that a pickle gives; `pickling` adds the other classes.
BUILDERS: dict[str, Callable[..., Any]] = {}


def restore(name: str, keywords: dict[str, Any]) -> Any:
    """Build an object from its pickled data. Pickles name this function: it must stay here."""
    if name not in BUILDERS:
        raise ValueError(f"this pickle holds a {name}, which needs a later control_radii")
    return BUILDERS[name](**keywords)


class _StoredSystem(NamedTuple):
    """A `StateSpace` as plain data; the class itself holds lambdas that pickle refuses.

    `arguments` is (A, B, C, D, dt), and `names` is what `signal_names` returns.
    """

    arguments: tuple[Any, ...]
    names: dict[str, Any]


def signal_names(sys: ct.StateSpace) -> dict[str, Any]:
    """The keywords that give another system the names of this one."""
    return {
        "name": sys.name,
        "inputs": sys.input_labels,
        "outputs": sys.output_labels,
        "states": sys.state_labels,
    }


def pack(value: Any) -> Any:
    """Replace a plain `StateSpace` by data that pickle accepts."""
    if type(value) is ct.StateSpace:
        return _StoredSystem((value.A, value.B, value.C, value.D, value.dt), signal_names(value))
    return value


def unpack(value: Any) -> Any:
    """Undo `pack`."""
    if isinstance(value, _StoredSystem):
        return ct.StateSpace(*value.arguments, remove_useless_states=False, **value.names)
    return value


def _rebuild(cls: type, values: dict[str, Any]) -> Any:
    """Build a result from the fields that 0.1.0 stored. Its pickles name this function."""
    return cls(**migrated({name: unpack(value) for name, value in values.items()}))
