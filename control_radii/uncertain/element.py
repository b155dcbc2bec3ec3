"""One source of uncertainty, as plain data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from ..exact.parametric.boxes import Range
from .limits import require_elements


@dataclass(frozen=True, order=True)
class Element:
    """A real number in [low, high], or a stable rows × columns system of gain up to `high`.

    An LFT sees its deviation δ = (value − nominal) / scale.
    """

    name: str
    nominal: float
    low: float
    high: float
    is_real: bool = True
    rows: int = 1
    columns: int = 1

    @property
    def scale(self) -> float:
        """The longer side of the range, so that |δ| ≤ 1 within it."""
        return max(self.high - self.nominal, self.nominal - self.low)

    @property
    def reach(self) -> tuple[float, float]:
        """The stated range of δ; one end is ±1."""
        return (self.low - self.nominal) / self.scale, (self.high - self.nominal) / self.scale

    @property
    def range(self) -> Range:
        return Range(self.nominal, self.low, self.high)

    def __str__(self) -> str:
        if self.is_real:
            return f"{self.name} = {self.nominal:.7g}, from {self.low:.7g} to {self.high:.7g}"
        return f"{self.name}: {self.rows} x {self.columns} dynamics of gain up to {self.high:.7g}"


def merged_elements(groups: Iterable[Iterable[Element]]) -> tuple[Element, ...]:
    """The elements of all groups, each once, in the order of their first appearance."""
    known: dict[str, Element] = {}
    for group in groups:
        for element in group:
            if known.setdefault(element.name, element) != element:
                raise ValueError(
                    f"two different elements are named {element.name!r} "
                    f"({known[element.name]}; {element}); rename one, or use one of them throughout"
                )
    require_elements(len(known))
    return tuple(known.values())
