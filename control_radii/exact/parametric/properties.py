"""Stability, a gain bound and passivity: the exact test of one model, and conditions for a family.

With the modes χ, G = N/D and a box of parameters that holds a nominal member with the property:

    stable          no factor of χ has a root on the boundary, nor loses its degree
    gain below γ    stable, and det(γ²I − G*G) ≠ 0 on the boundary
    passive         H = G + G*, or I − G*G, has no negative leading minor on the boundary, and no
                    mode lies beyond it. With poles on it, (I + G)⁻¹ has none beyond it either

and no divisor vanishes. Limits of passive models are passive, so those conditions need not be
strict, and factors of even power drop out. A lossless model is one whose H is the zero matrix.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from flint import fmpq

from ..matrices import exponent, rational
from ..model import ExactModel
from ..passivity import BOUNDED_REAL, is_passive
from ..popov import gain_form, is_definite_on_axis
from ..stability import Loop, Part, Region, Wedge, parts_of
from ..transfer import AXIS, UNIT_CIRCLE, Boundary
from .conditions import (
    Bounded,
    Condition,
    Point,
    Roots,
    Sign,
    Space,
    in_square,
    nonnegative_factors,
    nonzero_factors,
    oriented,
)
from .evaluation import Evaluation, Family
from .ratios import (
    ONE,
    Factor,
    Matrix,
    Polynomial,
    Powers,
    Ratio,
    Ring,
    coefficients,
    denominator,
    from_coefficients,
    identity,
    member,
    scaled,
)

# How a property fails: the formula divides by zero or loses its order, a pole reaches the boundary,
# the gain reaches the level, or passivity is lost.
DIVISION, POLE, GAIN, ACTIVE = "division", "pole", "gain", "active"


def space_of(evaluation: Evaluation) -> Space:
    """The `Space` of an evaluation's parameters.

    `inside` is about 2⁻¹⁰⁰ of the way to an end of each range: far below the resolution of the
    data, so that in practice no sign changes on the way. The fraction differs between parameters,
    so that a factor such as q₁ − q₂ does not vanish there. It only orients factors, whose signs are
    then proven.
    """
    nominal, inside = [], []
    for k, name in enumerate(evaluation.names):
        centre, low, high = map(rational, evaluation.elements[name][1:4])
        nominal.append(centre)
        end = high if high > centre else low
        inside.append(centre + (end - centre) / (2**100 + 3**k * 2**90))
    return Space(evaluation.ring, nominal, inside)


def pulled_back(p: Polynomial, boundary: Boundary) -> Polynomial:
    """p(λ(s)) · (cs + d)ⁿ, where λ(s) = (as + b)/(cs + d) maps the axis onto the boundary.

    Its roots are in the left half-plane if those of p, of degree n, are inside the boundary.
    """
    if boundary == AXIS:
        return p
    (a, b, c, d), s = boundary, p.context().gen(0)
    result, power = p * 0, p * 0 + 1
    for coefficient in reversed(coefficients(p)):
        result, power = result * (s * a + b) + coefficient * power, power * (s * c + d)
    return result


def on_axis(ring: Ring, system: Family, *, discrete: bool) -> Family:
    """The family in s, where z = (1 + s)/(1 − s) in discrete time."""
    if not discrete:
        return system
    factors = {factor for entry in system.entries for factor in entry.powers} | set(system.modes)
    images = {f: ring.factored(pulled_back(f.polynomial, UNIT_CIRCLE)) for f in factors}
    bottom = ring.factored(1 - ring.s)

    def image(ratio: Ratio) -> Ratio:
        """The ratio at z(s). Each factor of degree n was multiplied by (1 − s)ⁿ."""
        result = Ratio(ratio.constant) * bottom**-ratio.degree
        for factor, power in ratio.powers.items():
            result = result * images[factor] ** power
        return result

    G = [[image(entry) for entry in row] for row in system.G]
    modes = {f: 1 for mode in system.modes for f in images[mode].powers if f.order}
    # An improper G(z) has a pole at s = 1.
    return Family(G, modes if system.is_proper else {**modes, **bottom.powers})


def divisor_conditions(evaluation: Evaluation, space: Space) -> list[Condition]:
    """That none of the divisors that the evaluation has met so far vanishes."""
    part = UNIT_CIRCLE if evaluation.discrete else AXIS
    frequency = math.nan if evaluation.discrete else math.inf
    polynomials = (oriented(factor.polynomial, space.nominal) for factor in evaluation.divisors)
    sign = partial(Sign, is_strict=True, failure=DIVISION, part=part, frequency=frequency)
    return [sign(space, p) for p in polynomials]


def _root_conditions(space: Space, mode: Polynomial, part: Part) -> list[Condition]:
    """That no root of `mode` reaches one boundary: at ω = ∞, at ω = 0, or in between.

    The first two are the last and first coefficients of the polynomial on the axis. Below degree 2,
    or without parameters, they are all that is needed.
    """
    p = mode if isinstance(part, Wedge) else pulled_back(mode, part)
    roots, parts = Roots(space, p, is_strict=True, failure=POLE, part=part), coefficients(p)
    # On a line, a pole that leaves through infinity is a leading coefficient that vanishes.
    far = POLE if isinstance(part, Boundary) and part.c else DIVISION
    ends = (parts[-1], far, math.inf), (parts[0], POLE, 0.0)
    conditions: list[Condition] = [
        Sign(space, factor, is_strict=True, failure=failure, part=part, frequency=frequency)
        for end, failure, frequency in ends
        for factor in nonzero_factors(space, end)
    ]
    if roots.order < 2 or not roots.parameters:
        return conditions
    return conditions + roots.as_signs()


@dataclass(frozen=True)
class Stable:
    """All modes lie in `region`; None is the stability region of the time base."""

    region: Region = None

    def holds(self, model: ExactModel) -> bool | None:
        """The exact test of one model; None if it cannot decide."""
        return Loop(model, self.region).is_stable()

    def conditions(self, space: Space, system: Family, *, discrete: bool) -> list[Condition] | None:
        """Conditions under which every member of a box is stable, if the nominal one is.

        None if the family is improper, or of a higher order than its nominal member.
        """
        if not system.is_proper or any(
            member(mode.polynomial, space.nominal).degree() < mode.order for mode in system.modes
        ):
            return None
        return [
            condition
            for part in parts_of(self.region, discrete)
            for mode in system.modes
            for condition in _root_conditions(space, mode.polynomial, part)
        ]


def _mirrored(p: Polynomial) -> Polynomial:
    """p(−s)."""
    return from_coefficients([-c if k % 2 else c for k, c in enumerate(coefficients(p))], p * 0)


def _mirror_image(factor: Factor) -> tuple[int, Factor]:
    """(sign, g) with factor(−s) = sign · g(s)."""
    image = _mirrored(factor.polynomial)
    return (1, Factor(image)) if image.leading_coefficient() > 0 else (-1, Factor(-image))


def _adjoint(G: Matrix) -> Matrix:
    """G(−s)ᵀ, which is the conjugate transpose G* on the imaginary axis."""

    def mirrored(ratio: Ratio) -> Ratio:
        constant, powers = ratio.constant, {}
        for factor, power in ratio.powers.items():
            sign, image = _mirror_image(factor)
            constant, powers[image] = constant * sign ** (power % 2), power
        return Ratio(constant, powers)

    return [[mirrored(entry) for entry in column] for column in zip(*G, strict=True)]


def _gain_form(ring: Ring, G: Matrix, level: fmpq) -> Matrix:
    """level² I − G*G, or with GG* if that is smaller."""
    G = G if len(G) >= len(G[0]) else [list(column) for column in zip(*G, strict=True)]
    square = scaled(ring.multiply(_adjoint(G), G), -ONE)
    return ring.add(identity(len(square), Ratio(level**2)), square)


def _in_frequency(ring: Ring, even: Ratio) -> tuple[Ratio, list[Factor]]:
    """Split an even function of s, at s = jω, into r(x) · ∏ |f(jω)|^(2k) · xᵐ with x = ω².

    Returns r, which has the sign of the function, and the factors f with k > 0, which can make it
    vanish. The f come in pairs f(s), f(−s), and r is made of the factors that are even themselves.
    """
    constant, powers, paired = even.constant, {}, []
    visited: set[Factor] = set()
    for factor, power in even.powers.items():
        sign, image = _mirror_image(factor)
        if image == factor and sign > 0:
            powers[Factor(in_square(factor.polynomial))] = power
        elif image == factor:  # s itself, and s² = −x
            constant *= (-1) ** (power // 2 % 2)
        elif image not in visited:
            visited.add(factor)
            constant *= sign ** (power % 2)
            paired += [factor] * (power > 0)
    return Ratio(constant, powers), paired


@dataclass(frozen=True)
class GainBelow:
    """Stable, with an H∞ norm below the level."""

    level: fmpq

    def holds(self, model: ExactModel) -> bool:
        """The exact test of one model: it is stable, and level² I − G*G > 0 on the boundary."""
        return model.is_stable() and is_definite_on_axis(gain_form(model.on_axis, self.level**2))

    def conditions(self, space: Space, system: Family, *, discrete: bool) -> list[Condition] | None:
        """Those of `Stable` and of `bounds`; None where `Stable` has none."""
        stable = Stable().conditions(space, system, discrete=discrete)
        return None if stable is None else stable + self.bounds(space, system, discrete=discrete)

    def bounds(self, space: Space, system: Family, *, discrete: bool) -> list[Condition]:
        """That the gain does not reach the level, at any frequency.

        For a row or a column N/d that is |level · d| > ‖N‖. For a matrix, no factor of the
        numerator of det(level² I − G*G) may vanish.
        """
        ring, part = space.ring, UNIT_CIRCLE if discrete else AXIS
        system = on_axis(ring, system, discrete=discrete)
        if not system.entries:
            return []
        common: dict[str, Any] = {"is_strict": True, "failure": GAIN, "part": part}
        if min(system.shape) == 1:
            den = denominator(system.entries)
            numerators = [ring.expanded(entry, den) for entry in system.entries]
            bottom = ring.expanded(Ratio(self.level), den)
            return [Bounded(space, bottom, numerators=numerators, **common)]
        rest, paired = _in_frequency(ring, ring.determinant(_gain_form(ring, system.G, self.level)))
        factors = [f.polynomial for f, power in rest.powers.items() if power > 0]
        factors += [in_square(ring.times(f.polynomial, _mirrored(f.polynomial))) for f in paired]
        return [Sign(space, oriented(p, space.nominal), **common) for p in factors]


@dataclass(frozen=True)
class Passive:
    """Positive real or bounded real, as `kind` says."""

    kind: str

    def holds(self, model: ExactModel) -> bool:
        """The exact test of one model."""
        return is_passive(model, self.kind)

    def conditions(self, space: Space, system: Family, *, discrete: bool) -> list[Condition] | None:
        """The conditions of the module's table; None if almost no member is passive."""
        ring, part = space.ring, UNIT_CIRCLE if discrete else AXIS
        system = on_axis(ring, system, discrete=discrete)
        G, modes = system.G, dict(system.modes)
        if self.kind == BOUNDED_REAL:
            form = _gain_form(ring, G, fmpq(1))
        else:
            form = ring.add(G, _adjoint(G))
            modes |= _loaded_modes(space, system)
        if (minors := _leading_minors(ring, form)) is None:
            return None
        conditions: list[Condition] = [
            Sign(space, p, is_strict=False, failure=ACTIVE, part=part)
            for minor in minors
            for p in nonnegative_factors(space, _in_frequency(ring, minor)[0])
        ]
        for mode in modes:
            # The roots of an even or odd f are on the axis exactly if none of f + f′ is beyond it.
            p, is_symmetric = mode.polynomial, _mirror_image(mode)[1] == mode
            p = p + p.derivative(0) if is_symmetric else p
            conditions += Roots(space, p, is_strict=False, failure=ACTIVE, part=part).as_signs()
        return conditions


def _leading_minors(ring: Ring, form: Matrix) -> list[Ratio] | None:
    """The leading principal minors of a Hermitian form, without the rows that depend on others.

    None if a zero pivot has a nonzero row, which shows that the form is indefinite.
    """
    minors = [ONE]
    while form:
        if form[0][0]:
            minors.append(minors[-1] * form[0][0])
            form = ring.eliminated(form, 1)[1] if len(form) > 1 else []
        elif any(form[0]):
            return None
        else:
            form = [row[1:] for row in form[1:]]
    return minors[1:]


def _typical_gain(ratio: Ratio, point: Point) -> fmpq:
    """A power of two near |ratio(jω)| at these parameters, for ω amid its poles and zeros.

    All sizes are base 2 logarithms, and each factor is estimated by its largest term.
    """
    members = [member(factor.polynomial, point) for factor in ratio.powers]
    terms = [[(k, exponent(c)) for k, c in enumerate(p.coeffs()) if c] for p in members]
    # For each factor, the geometric mean of the moduli of its nonzero roots.
    roots = [(x[0][1] - x[-1][1]) / (x[-1][0] - x[0][0]) for x in terms if len(x) > 1]
    omega = sum(roots) / max(len(roots), 1)
    bits = exponent(ratio.constant) + sum(
        power * max((size + k * omega for k, size in x), default=0)
        for power, x in zip(ratio.powers.values(), terms, strict=True)
    )
    return fmpq(2) ** round(bits)


def _loaded_modes(space: Space, system: Family) -> Powers:
    """The poles of (gI + G)⁻¹, if G has poles on the axis or at ∞; else none.

    G + G* does not show the residue of such a pole. With the load g, one that is not positive
    semidefinite gives a pole in the right half-plane. Any g > 0 is valid, and one near the gain
    of G moves the poles well clear of the axis.
    """
    poles = [factor for factor in denominator(system.entries) if factor.order]
    if system.is_proper and not any(_mirror_image(factor)[1] == factor for factor in poles):
        return {}
    ring, load = space.ring, _typical_gain(system.entries[0], space.inside)
    loaded = ring.add(system.G, identity(len(system.G), Ratio(load)))
    inverse = ring.divided(identity(len(loaded)), loaded)[1]
    return {f: 1 for f in denominator(x for row in inverse for x in row) if f.order}


Property = Stable | GainBelow | Passive


def all_conditions(
    wanted: Property, evaluation: Evaluation, system: Family
) -> list[Condition] | None:
    """The conditions of a property and of the divisors, `distinct`; None if no box has it."""
    space = space_of(evaluation)
    if (of_property := wanted.conditions(space, system, discrete=evaluation.discrete)) is None:
        return None
    return distinct(divisor_conditions(evaluation, space) + of_property)


def distinct(conditions: list[Condition]) -> list[Condition]:
    """The conditions without any `Sign` that an earlier one implies, the cheapest first.

    Those that are free of the frequency come first, and then the order is by the number of terms.
    """
    kept: list[Condition] = []
    for new in conditions:
        if not isinstance(new, Sign) or not any(
            isinstance(old, Sign)
            and old.is_strict >= new.is_strict
            and old.polynomial == new.polynomial
            for old in kept
        ):
            kept.append(new)
    return sorted(kept, key=lambda x: (x.order > 0, sum(map(len, x.polynomials))))
