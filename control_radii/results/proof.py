"""What `verify` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from .storage import restore
from .wording import Rows, html_table, plain_table

# The values of `Claim.outcome`. They are released, and stored in pickles.
PROVEN, REFUTED, UNCHECKED = "proven", "refuted", "unchecked"


class Claim(NamedTuple):
    """One statement of a result, its outcome, and a reason or qualification."""

    statement: str
    outcome: str
    note: str = ""


def claim(statement: str, holds: bool | None, note: str = "") -> Claim:
    """The claim that is proven if `holds` is True, refuted if False, and unchecked if None."""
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
        # A pickle holds the claims as plain tuples.
        object.__setattr__(self, "claims", tuple(Claim(*item) for item in self.claims))

    def __bool__(self) -> bool:
        return bool(self.claims) and all(item.outcome == PROVEN for item in self.claims)

    @property
    def refuted(self) -> bool:
        """Whether a claim is false."""
        return any(item.outcome == REFUTED for item in self.claims)

    def _table(self) -> tuple[str, Rows]:
        """The title, and a row for each claim and for the scope."""
        verdict = "Proven" if self else "Refuted" if self.refuted else "Not fully checked"
        rows = [
            (outcome, f"{statement} ({note})" if note else statement)
            for statement, outcome, note in self.claims
        ]
        return f"{verdict}: {self.subject}", [*rows, ("left out", self.scope)]

    def __repr__(self) -> str:
        # The longest outcome sets the width, so that all proofs align alike.
        return plain_table(*self._table(), width=len(UNCHECKED))

    def _repr_html_(self) -> str:
        return html_table(*self._table())

    def __reduce__(self) -> tuple[Any, ...]:
        claims = [tuple(item) for item in self.claims]
        return restore, ("Proof", {"subject": self.subject, "claims": claims, "scope": self.scope})
