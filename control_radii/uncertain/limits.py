"""The sizes beyond which an uncertain model is refused at once, and not after minutes of work.

They are empirical limits on time. No bound depends on them.
"""

from __future__ import annotations

# Realizing a model takes about elements³ operations, which is seconds at this limit.
MOST_ELEMENTS = 100
# Its matrices are dense arrays of rationals, which take seconds for each connection at this order.
MOST_STATES = 1000
# A power xⁿ is a cascade of n copies of x, whose exact reduction takes about n⁴ operations.
MOST_DEGREE = 50
# Copies of all elements in one connection, before they are reduced. Each adds at least a row and a
# column to the same dense arrays as a state does, so the limit is the same.
MOST_COPIES = 1000
# Channels of Δ in a question for the scalings, whose every step takes channels³ operations.
MOST_CHANNELS = 200


class SizeError(ValueError):
    """A model is beyond one of these limits."""


def _require(count: int, most: int, what: str, advice: str) -> None:
    """Raise `SizeError` if count > most. `what` names the things counted."""
    if count > most:
        raise SizeError(
            f"the uncertain model is too large: it has {count} {what}, and the limit is {most}; "
            f"{advice}"
        )


def require_elements(count: int) -> None:
    """Refuse more than `MOST_ELEMENTS` different elements."""
    advice = "let values that vary together share one Parameter, or cover the rest by a Dynamics"
    _require(count, MOST_ELEMENTS, "or more elements", advice)


def require_states(count: int) -> None:
    """Refuse more than `MOST_STATES` states."""
    _require(count, MOST_STATES, "states", "reduce its certain parts first, as with control.balred")


def require_degree(degree: int) -> None:
    """Refuse a power or a product of more than `MOST_DEGREE` factors."""
    advice = "make the power or the product itself the Parameter"
    _require(degree, MOST_DEGREE, "or more factors in one power or product", advice)


# The advice for both limits that repeated elements lead to.
_FEWER_REPEATS = "write it in factors, so that each element occurs less often (see .repeats)"


def require_copies(count: int) -> None:
    """Refuse more than `MOST_COPIES` copies in one connection."""
    _require(count, MOST_COPIES, "or more occurrences of its elements", _FEWER_REPEATS)


def require_channels(count: int) -> None:
    """Refuse a Δ with more than `MOST_CHANNELS` rows or columns."""
    _require(count, MOST_CHANNELS, "channels of uncertainty", _FEWER_REPEATS)
