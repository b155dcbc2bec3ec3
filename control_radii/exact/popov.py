"""Inequalities that hold at every point of the imaginary axis.

Method. Φ = a·G*G + b·(G + G*) + c·I is a Hermitian matrix of rational functions of ω. Symmetric
elimination gives its pivots as polynomials in ω², the last of which is the characteristic
polynomial of the Hamiltonian. Φ is semidefinite exactly if no pivot is ever negative, and a pivot
that vanishes identically has a zero row. Nothing needs to be invertible, and poles on the axis
are allowed: the inequality is then about all other frequencies.

With many ports the last pivot alone is interpolated, which is far cheaper. It settles the matter
unless it touches zero without crossing it.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count, islice

from flint import fmpq, fmpz_mat, fmpz_poly

from .hurwitz import mirrored, on_axis
from .interpolation import interpolated_on_axis
from .matrices import Number, common_denominator, is_semidefinite, rational
from .real_roots import EVERYWHERE, Span, has_positive_root, is_nonnegative
from .transfer import ZERO, Transfer, real_form_matrix

# Up to this order of Φ, all pivots are formed. Elimination takes O(order³) products of long
# polynomials, so beyond it the last pivot is tried alone first. It affects only the time.
_FEW_PORTS = 4


def popov_function(G: Transfer, a: Number, b: Number, c: Number) -> Transfer:
    """Φ(s) = a·G~G + b·(G + G~) + c·I, where G~(s) = G(−s)ᵀ equals G* on the imaginary axis.

    Its denominator is a positive multiple of den(s)·den(−s), so it is not negative on the axis.
    """
    weights = [rational(weight) for weight in (a, b, c)]
    scale = common_denominator([weight.q for weight in weights])
    quadratic, linear, constant = ((weight * scale).p for weight in weights)
    size = G.shape[1]
    mirror, mirror_den = [[mirrored(p) for p in row] for row in G.num], mirrored(G.den)
    den = G.den * mirror_den
    num = [[ZERO] * size for _ in range(size)]
    for i in range(size):
        for j in range(i, size):
            entry = den * constant if i == j else ZERO
            if quadratic:
                products = (left[i] * right[j] for left, right in zip(mirror, G.num, strict=True))
                entry = entry + sum(products, ZERO) * quadratic
            if linear:
                entry = entry + (G.num[i][j] * mirror_den + mirror[j][i] * G.den) * linear
            num[j][i], num[i][j] = mirrored(entry), entry
    return Transfer(num, den * scale)


def _pivots(form: Transfer) -> list[fmpz_poly] | None:
    """The nonzero pivots, as polynomials in ω²; None if a zero pivot has a nonzero row.

    Pivot k is a positive multiple of den times the leading principal minor of order k, with zero
    rows and columns dropped. None means that Φ is indefinite at almost every frequency.
    """
    pivots = []
    while form.num:
        if not form.num[0][0].is_zero():
            pivots.append(on_axis(form.num[0][0])[0])
            form = form.complement()
        elif all(p.is_zero() for p in form.num[0]):
            form = form.select(slice(1, None), slice(1, None))
        else:
            return None
    return pivots


def _last_pivot(form: Transfer) -> fmpz_poly | None:
    """A positive multiple of den · det Φ, as a polynomial in ω², by interpolation at real s.

    It is None unless Φ has more than `_FEW_PORTS` rows, and no pole on the axis or at infinity.
    """
    size = len(form.num)
    if size <= _FEW_PORTS or not form.is_proper:
        return None
    den = on_axis(form.den)[0]
    if den[0] == 0 or has_positive_root(den):
        return None
    values = {}
    for s in islice((s for s in count() if form.den(s)), den.degree() + 1):
        numerators = fmpz_mat(size, size, [p(s) for p in form.entries])
        values[s] = fmpq(numerators.det(), form.den(s) ** (size - 1))
    return interpolated_on_axis(values)


def _is_definite_at_one(form: Transfer) -> bool:
    """Whether Φ(j) ≻ 0. If det Φ(jω) ≠ 0 for ω > 0, any one frequency decides for all."""
    return is_semidefinite(real_form_matrix(*form.at(fmpq(0), fmpq(1))), strict=True)


def is_semidefinite_on_axis(form: Transfer, spans: Sequence[Span] = EVERYWHERE) -> bool:
    """Whether Φ(jω) ⪰ 0 for all ω² in the spans."""
    last = _last_pivot(form) if spans == EVERYWHERE else None
    if last is not None and not last.is_zero():
        if not has_positive_root(last):  # no eigenvalue changes its sign
            return _is_definite_at_one(form)
        if not is_nonnegative(last):
            return False
    pivots = _pivots(form)
    if pivots is None:
        return not spans
    return all(is_nonnegative(pivot, spans) for pivot in reversed(pivots))


def is_definite_on_axis(form: Transfer) -> bool:
    """Whether Φ(jω) ≻ 0 for all ω and at infinity, for the Φ of a stable G.

    That holds if Φ is definite at one frequency and det Φ vanishes nowhere. A pivot is nonzero at
    infinity if its degree in s is that of the denominator.
    """
    if (last := _last_pivot(form)) is not None:
        is_regular = last[0] > 0 and 2 * last.degree() == form.den.degree()
        return is_regular and not has_positive_root(last) and _is_definite_at_one(form)
    pivots = _pivots(form)
    if pivots is None or len(pivots) < len(form.num):
        return False
    if not all(p[0] > 0 and 2 * p.degree() == form.den.degree() for p in pivots):
        return False
    return not (pivots and has_positive_root(pivots[-1]))


def gain_form(G: Transfer, square: fmpq) -> Transfer:
    """Φ = square · I − G*G, or with GG* if G is wide. Φ ⪰ 0 exactly if σ₁(G)² ≤ square."""
    return popov_function(G.transposed() if G.shape[0] < G.shape[1] else G, -1, 0, square)


def gain_at_most(G: Transfer, level: fmpq, spans: Sequence[Span] = EVERYWHERE) -> bool:
    """Whether σ₁(G(jω)) ≤ level for all ω² in the spans."""
    return level >= 0 and is_semidefinite_on_axis(gain_form(G, level**2), spans)
