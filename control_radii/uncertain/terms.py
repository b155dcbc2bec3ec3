"""Sums of products of scalar factors, and a matrix of them with few copies of each element.

Scalars commute, which the reduction of an LFT cannot use. So a product is kept as its factors until
the whole matrix is known. A factor that recurs down a column is then applied first, and one that
recurs along a row last, so that its copies can merge: in [−k/m, −c/m, 1/m], m appears once.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

from flint import fmpq

from ..linalg.arrays import Array
from .lft import Lft, Wiring
from .limits import require_degree
from .rational import zeros


class Term(NamedTuple):
    """constant · ∏ factors · s^power, where each factor is a 1 × 1 LFT."""

    constant: fmpq
    factors: tuple[Lft, ...] = ()
    power: int = 0

    def times(self, other: Term) -> Term:
        """The product of two terms."""
        require_degree(len(self.factors) + len(other.factors))
        constant, power = self.constant * other.constant, self.power + other.power
        return Term(constant, self.factors + other.factors, power)


Terms: TypeAlias = tuple[Term, ...]


def _key(factor: Lft) -> Hashable:
    """A value that is equal for equal LFTs, which themselves compare by identity."""
    return factor.copies, str(factor.matrix.tolist())


def matrix_of(entries: Mapping[tuple[int, int], Terms], shape: tuple[int, int]) -> Lft:
    """The matrix with these entries, whose powers of s are ignored, and zeros elsewhere."""
    terms = [(i, j, term) for (i, j), entry in entries.items() for term in entry]
    keys = {factor: _key(factor) for factor in {f for *_, term in terms for f in term.factors}}
    in_row = Counter((i, key) for i, _, term in terms for key in {keys[f] for f in term.factors})
    in_column = Counter((j, key) for _, j, term in terms for key in {keys[f] for f in term.factors})
    constant = zeros(shape)
    for i, j, term in terms:
        constant[i, j] += 0 if term.factors else term.constant
    net = Wiring(shape[1])
    rows = list(constant[:, None])
    signals: dict[tuple[Hashable, ...], Array] = {}
    for i, j, term in terms:
        if term.factors:
            # Factors common to the column come first, and those common to the row last.
            lateness = [in_row[i, keys[f]] - in_column[j, keys[f]] for f in term.factors]
            signal = net.sources[[j]]
            path: tuple[Hashable, ...] = (j,)
            for k in sorted(
                range(len(lateness)), key=lambda k: (lateness[k], term.factors[k].copies)
            ):
                # Products that start alike share that part.
                if (path := (*path, keys[term.factors[k]])) not in signals:
                    signals[path] = net.through(term.factors[k], signal)
                signal = signals[path]
            rows[i] = net.sum(rows[i], signal * term.constant)
    return net.finished(*rows)


def polynomials_of(*rows: Terms) -> Lft:
    """The matrix with a row for each polynomial in s: its coefficients, from the lowest power."""
    entries: dict[tuple[int, int], Terms] = {}
    for i, terms in enumerate(rows):
        for term in terms:
            entries[i, term.power] = (*entries.get((i, term.power), ()), term)
    return matrix_of(entries, (len(rows), max((j for _, j in entries), default=0) + 1))
