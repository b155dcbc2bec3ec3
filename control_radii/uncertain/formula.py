"""The arithmetic of uncertain models: which realization a sum, product or quotient gets."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from control.exception import ControlNotImplemented
from flint import fmpq, fmpq_poly

from ..linalg.arrays import Array
from . import form as forms
from .form import Form
from .lft import Lft
from .rational import SingularError, as_flint, exact, exponent, rational, rounded
from .reduction import rank_factors
from .terms import Term, Terms, polynomials_of

# Beyond this, a product of polynomials is not multiplied out.
_MOST_TERMS = 64
# A divisor is tried at this many corners of the ranges, each at this fraction of the way there: a
# zero at the very edge is allowed, on whichever side of it rounding has put the range's end.
_MOST_CORNERS, _INSIDE = 64, 1 - 1e-9


@dataclass(frozen=True, eq=False)
class Formula:
    """A system, with what is known of how it was written.

    `terms` are those of a scalar polynomial. `factors` are those of a scalar product, which is
    inverted factor by factor. `reciprocal` is known if the system came from inverting it.
    `shared` is the part that the two sides of a quotient had in common, and that is kept once.
    With `is_rounded`, the last operation took a matrix at the lower rank that it has to rounding.
    """

    realized: Form | None = None
    terms: Terms | None = None
    factors: tuple[Formula, ...] = ()
    reciprocal: Formula | None = None
    shared: Form | None = None
    is_rounded: bool = False

    @cached_property
    def form(self) -> Form:
        if self.realized is not None:
            return self.realized
        assert self.terms is not None
        return forms.normalized(Form(polynomials_of(self.terms), 0, 1))

    @property
    def shape(self) -> tuple[int, int]:
        return (1, 1) if self.terms is not None else self.form.shape

    @property
    def is_coefficient(self) -> bool:
        """Whether it is a scalar in which s does not appear."""
        return self.terms is not None and not any(term.power for term in self.terms)

    @property
    def as_factor(self) -> Terms:
        """`terms`, where a sum that is a coefficient is not taken apart."""
        assert self.terms is not None
        if self.is_coefficient and len(self.terms) > 1:
            return coefficient(self.form.lft).terms or ()
        return self.terms


def number(value: float | fmpq) -> Formula:
    return Formula(terms=(Term(rational(value)),))


def coefficient(lft: Lft) -> Formula:
    """A 1 × 1 LFT."""
    return Formula(terms=(Term(fmpq(1), (lft,)),)) if lft.copies else number(lft.nominal[0, 0])


def add(first: Formula, second: Formula) -> Formula:
    """As in python-control, a scalar is added to every entry."""
    if first.terms is not None and second.terms is not None:
        return Formula(terms=first.terms + second.terms)
    p, m = np.maximum(first.shape, second.shape)
    to_all, from_all = Form.static(np.ones((p, 1))), Form.static(np.ones((1, m)))
    left, right = (
        x.form if x.shape == (p, m) else forms.series(to_all, x.form, from_all)
        for x in (first, second)
    )
    return Formula(forms.total(left, right))


def multiply(second: Formula, first: Formula) -> Formula:
    """second · first. As in python-control, a scalar multiplies every entry."""
    if second.shape == first.shape == (1, 1):
        return _scalar_product(second, first)
    if (1, 1) in (second.shape, first.shape):
        scalar, other = (second, first) if second.shape == (1, 1) else (first, second)
        is_constant = other.form.is_static and not other.form.lft.copies
        if (
            is_constant
            and scalar.is_coefficient
            and scalar.form.lft.copies
            and other.form.lft.matrix.any()
        ):
            return _times_constant(scalar, other.form.lft.matrix)
        p, m = other.shape
        after, before = ([forms.diagonal([scalar.form] * size)] for size in (p, m))
        orders = [(*after, other.form), (other.form, *before)]
        orders = orders if scalar is second else orders[::-1]
        return Formula(_leanest(orders if scalar.terms is not None else orders[:1]))
    return Formula(forms.series(second.form, first.form))


def _times_constant(scalar: Formula, matrix: Array) -> Formula:
    """q · U V as U (q I) V, with one copy of q for each unit of rank."""
    U, V, is_rounded = rank_factors(matrix)
    copies = forms.diagonal([scalar.form] * len(V))
    return Formula(forms.series(Form.static(U), copies, Form.static(V)), is_rounded=is_rounded)


def _scalar_product(second: Formula, first: Formula) -> Formula:
    factors = (second.factors or (second,)) + (first.factors or (first,))
    if second.terms is not None and first.terms is not None:
        pairs = list(itertools.product(second.as_factor, first.as_factor))
        if len(pairs) <= _MOST_TERMS:
            return Formula(terms=tuple(a.times(b) for a, b in pairs), factors=factors)
    orders = [(second.form, first.form), (first.form, second.form)]
    is_plain_cascade = all(x.form.states and not x.form.degree for x in (second, first))
    return Formula(_leanest(orders[:1] if is_plain_cascade else orders), factors=factors)


def _leanest(orders: Sequence[Sequence[Form]]) -> Form:
    if not any(form.lft.copies for form in orders[0]):
        return forms.series(*orders[0])
    return min((forms.series(*order) for order in orders), key=lambda form: len(form.lft.copies))


def divide(top: Formula, bottom: Formula, discrete: bool) -> Formula:
    """top · bottom⁻¹, in the realization with the fewest states, and then copies."""
    inverse = invert(bottom, discrete)
    cascade = multiply(top, inverse)
    if bottom.is_coefficient or bottom.reciprocal is not None:
        return cascade
    is_scalar, shared = bottom.shape == top.shape == (1, 1), None
    if top.terms is not None and bottom.terms is not None:
        # Multiplied out and rounded, a product would lose poles that lie close together.
        if sum(not factor.is_coefficient for factor in bottom.factors) > 1:
            return cascade
        pair = forms.normalized(Form(polynomials_of(top.terms, bottom.terms), 0, 1))
    elif top.shape == bottom.shape and top.form.states and bottom.form.states:
        if not is_scalar and (top.form.degree or bottom.form.degree or inverse.form.degree):
            return cascade
        pair, shared = forms.with_shared_states(top.form, bottom.form)
    else:
        return cascade
    if is_scalar and not pair.feedthrough(pair.degree).nominal[1, 0]:
        return cascade
    joint = _quotient(pair, discrete)
    if (cascade.form.states, len(cascade.form.lft.copies)) < (joint.states, len(joint.lft.copies)):
        return cascade
    # Inverted factor by factor, it would have the shared states again.
    return Formula(joint, factors=() if shared else cascade.factors, shared=shared)


def invert(value: Formula, discrete: bool) -> Formula:
    if value.reciprocal is not None:
        return value.reciprocal
    if value.terms is not None and value.terms[0][1:] == ((), 0) and len(value.terms) == 1:
        if not value.terms[0].constant:
            raise SingularError("division by zero")
        return number(1 / value.terms[0].constant)
    if value.factors:
        result = reduce(multiply, (invert(factor, discrete) for factor in value.factors))
        cascade = result.realized and forms.with_states_reversed(result.realized)
        return Formula(cascade, result.terms, result.factors, value)
    form = value.form
    if form.is_static:
        _require_nonzero(form.lft)
    if value.is_coefficient:
        return Formula(terms=coefficient(_inverse(form, discrete).lft).terms, reciprocal=value)
    if form.shape == (1, 1) and not form.degree and form.feedthrough().vanishes():
        return Formula(_improper_inverse(form, discrete), reciprocal=value)
    return Formula(_inverse(form, discrete), reciprocal=value)


def _inverse(form: Form, discrete: bool) -> Form:
    try:
        return _quotient(forms.stacked(forms.identity(form.inputs), form), discrete)
    except SingularError:
        if form.shape != (1, 1):
            raise ControlNotImplemented(
                "the inverse of this matrix of systems needs an invertible leading coefficient"
            ) from None
        raise SingularError(
            "division by zero: the leading coefficient of the divisor is zero at the nominal "
            "values, so the order of the model changes within the range"
        ) from None


def _improper_inverse(form: Form, discrete: bool) -> Form:
    """1/G = p / (p G), with a polynomial p whose roots remain as hidden, harmless poles."""
    poles = np.linalg.eigvals(rounded(form.lft.nominal[: form.states, : form.states]))
    root = 0.0 if discrete else -(float(np.abs(poles).max(initial=0.0)) or 1.0)
    lead = forms.polynomial(np.array([[-root]]), np.ones((1, 1)))
    for count in range(1, form.states + 1):
        form = forms.series(lead, form)
        if not form.feedthrough().vanishes():
            return forms.series(*[lead] * count, _inverse(form, discrete))
    raise SingularError("division by zero: the divisor vanishes at every frequency")


def _quotient(pair: Form, discrete: bool) -> Form:
    """`forms.quotient`, in states that keep the poles of a scalar divisor when they are rounded.

    Their unit is the geometric mean of the poles. Poles that cluster at z = 1, as those of a model
    that is sampled fast, are measured from there: coefficients in z would lose them.
    """
    if pair.states or pair.inputs > 1 or not pair.degree:
        return forms.quotient(pair)
    den, origin = fmpq_poly(pair.lft.nominal[-1].tolist()), 0
    if den.degree() < pair.degree:
        raise SingularError("the leading coefficient is zero")
    if discrete:
        shifted = den(fmpq_poly([1, 1]))
        # Each form is at its worst at the far end of the circle: Σ|terms| / |value| there.
        plain, about_one = (fmpq_poly([abs(c) for c in p.coeffs()]) for p in (den, shifted))
        if about_one(2) * abs(_lowest(shifted)[1]) < plain(1) * abs(den(-1)):
            den, origin = shifted, 1
    power, lowest = _lowest(den)
    size = exponent(lowest / den.leading_coefficient()) / max(den.degree() - power, 1)
    return forms.quotient(pair, origin, fmpq(2) ** round(size))


def _lowest(p: fmpq_poly) -> tuple[int, fmpq]:
    """The power and the coefficient of the lowest term."""
    return next((k, c) for k, c in enumerate(p.coeffs()) if c)


def _require_nonzero(divisor: Lft) -> None:
    """Refuse a divisor that is seen to change its sign inside the ranges.

    No bound rests on this: any other zero is found by the radii, and ends the margin.
    """
    elements = sorted({copy for copy in divisor.copies if copy.is_real})
    if not (nominal := as_flint(divisor.nominal).det()):
        raise SingularError("division by zero: the divisor is zero at the nominal values")
    ends = [[exact(np.array([[_INSIDE * end]])) for end in e.reach] for e in elements]
    for corner in itertools.islice(itertools.product(*ends), _MOST_CORNERS):
        point = {element.name: value for element, value in zip(elements, corner, strict=True)}
        if as_flint(divisor.at(point)).det() * nominal < 0:
            raise SingularError(
                "division by a range that holds zero: the divisor vanishes within "
                f"{'; '.join(map(str, elements))}. Narrow the range, or multiply the equation out"
            )
