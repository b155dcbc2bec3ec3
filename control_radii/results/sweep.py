"""The results of one function over many models."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from .base import Result
from .storage import restore
from .wording import ascii_text


class Sweep(list[Any]):
    """A list of outcomes, with the exception in the place of each failure."""

    def to_dict(self) -> dict[str, list[Any]]:
        """Return the columns of a table with one row for each model.

        They are those of the results' `to_dict`, or "value" for any other outcome. A dictionary
        gives a column for each key. The last column, "error", is empty unless the model failed;
        the others then hold None.
        """
        rows = [dict(_cells(outcome, "")) for outcome in self]
        keys = dict.fromkeys(key for row in rows for key in row if key != "error")
        columns = {key: [row.get(key) for row in rows] for key in keys}
        return columns | {"error": [row.get("error", "") for row in rows]}

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, ("Sweep", {"items": list(self)})


def _cells(outcome: Any, name: str) -> Iterator[tuple[str, Any]]:
    """The (column, value) pairs of one outcome; nested keys are joined to `name` by dots."""
    if isinstance(outcome, Exception):
        yield name or "error", ascii_text(f"{type(outcome).__name__}: {outcome}")
    elif isinstance(outcome, Result | Mapping):
        for key, item in (outcome.to_dict() if isinstance(outcome, Result) else outcome).items():
            yield from _cells(item, f"{name}.{key}" if name else str(key))
    else:
        yield name or "value", outcome
