"""What `verify` returns."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import Any, NamedTuple

from .storage import restore
from .wording import ascii_text

PROVEN, REFUTED, UNCHECKED = "proven", "refuted", "unchecked"


class Claim(NamedTuple):
    """One statement of a result, its outcome, and a reason or qualification."""

    statement: str
    outcome: str
    note: str = ""


def claim(statement: str, holds: bool | None, note: str = "") -> Claim:
    """A claim that is true, false, or with None undecided."""
    return Claim(statement, UNCHECKED if holds is None else PROVEN if holds else REFUTED, note)


@dataclass(frozen=True, repr=False)
class Proof:
    """The outcome of checking a result in exact arithmetic.

    ``bool(proof)`` says that every claim is proven.

    Attributes
    ----------
    subject : str
        What was checked.
    claims : tuple of (statement, outcome, note)
        Named tuples; the outcome is "proven", "refuted" or "unchecked".
    scope : str
        What the result says beyond these claims, and a proof does not cover.
    """

    subject: str
    claims: tuple[Claim, ...]
    scope: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "claims", tuple(Claim(*item) for item in self.claims))

    def __bool__(self) -> bool:
        return bool(self.claims) and all(item.outcome == PROVEN for item in self.claims)

    @property
    def refuted(self) -> bool:
        """Whether a claim is false."""
        return any(item.outcome == REFUTED for item in self.claims)

    def _title(self) -> str:
        verdict = "Proven" if self else "Refuted" if self.refuted else "Not fully checked"
        return f"{verdict}: {self.subject}"

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            (outcome, f"{statement} ({note})" if note else statement)
            for statement, outcome, note in self.claims
        ]
        return [*rows, ("left out", self.scope)] if self.scope else rows

    def __repr__(self) -> str:
        lines = [f"  {key + ':':<10} {text}" for key, text in self._rows()]
        return ascii_text("\n".join([self._title(), *lines]))

    def _repr_html_(self) -> str:
        left = ' style="text-align:left"'
        body = "".join(
            f"<tr><th{left}>{key}</th><td{left}>{html.escape(text)}</td></tr>"
            for key, text in self._rows()
        )
        return f"<div><strong>{html.escape(self._title())}</strong><table>{body}</table></div>"

    def __reduce__(self) -> tuple[Any, ...]:
        claims = [tuple(item) for item in self.claims]
        return restore, ("Proof", {"subject": self.subject, "claims": claims, "scope": self.scope})
