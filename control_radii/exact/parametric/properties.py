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
    nominal, inside = [], []
    for k, name in enumerate(evaluation.names):
        centre, low, high = map(rational, evaluation.elements[name][1:4])
        nominal.append(centre)
        inside.append(
            centre + ((high if high > centre else low) - centre) / (2**100 + 3**k * 2**90)
        )
    return Space(evaluation.ring, nominal, inside)


def pulled_back(p: Polynomial, boundary: Boundary) -> Polynomial:
    """p(λ(s)) · (cs + d)ⁿ, whose roots are in the left half-plane if those of p are inside."""
    if boundary == AXIS:
        return p
    (a, b, c, d), s = boundary, p.context().gen(0)
    result, power = p * 0, p * 0 + 1
    for coefficient in reversed(coefficients(p)):
        result, power = result * (s * a + b) + coefficient * power, power * (s * c + d)
    return result


def on_axis(ring: Ring, system: Family, discrete: bool) -> Family:
    """The family in s, where z = (1 + s)/(1 − s) in discrete time."""
    if not discrete:
        return system
    factors = {factor for entry in system.entries for factor in entry.powers} | set(system.modes)
    images = {f: ring.factored(pulled_back(f.polynomial, UNIT_CIRCLE)) for f in factors}
    bottom = ring.factored(1 - ring.s)

    def image(ratio: Ratio) -> Ratio:
        result = Ratio(ratio.constant) * bottom**-ratio.degree
        for factor, power in ratio.powers.items():
            result = result * images[factor] ** power
        return result

    G = [[image(entry) for entry in row] for row in system.G]
    modes = {f: 1 for mode in system.modes for f in images[mode].powers if f.order}
    # An improper G(z) has a pole at s = 1.
    is_proper = all(entry.degree <= 0 for entry in system.entries)
    return Family(G, modes if is_proper else {**modes, **bottom.powers})


def divisor_conditions(evaluation: Evaluation, space: Space) -> list[Condition]:
    part = UNIT_CIRCLE if evaluation.discrete else AXIS
    frequency = math.nan if evaluation.discrete else math.inf
    polynomials = (oriented(factor.polynomial, space.nominal) for factor in evaluation.divisors)
    return [Sign(space, p, True, DIVISION, part, frequency) for p in polynomials]


def _root_conditions(space: Space, mode: Polynomial, part: Part) -> list[Condition]:
    p = mode if isinstance(part, Wedge) else pulled_back(mode, part)
    roots, parts = Roots(space, p, True, POLE, part), coefficients(p)
    # On a line, a pole that leaves through infinity is a leading coefficient that vanishes.
    far = POLE if isinstance(part, Boundary) and part.c else DIVISION
    ends = (parts[-1], far, math.inf), (parts[0], POLE, 0.0)
    conditions: list[Condition] = [
        Sign(space, factor, True, failure, part, frequency)
        for end, failure, frequency in ends
        for factor in nonzero_factors(space, end)
    ]
    if roots.order < 2 or not roots.parameters:
        return conditions
    return conditions + roots.as_signs()


@dataclass(frozen=True)
class Stable:
    region: Region = None

    def holds(self, model: ExactModel) -> bool | None:
        return Loop(model, self.region).is_stable()

    def conditions(self, space: Space, system: Family, discrete: bool) -> list[Condition] | None:
        """None if the family is improper, or of a higher order than its nominal member."""
        is_proper = all(entry.degree <= 0 for entry in system.entries)
        if not is_proper or any(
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
    """G(−s)ᵀ."""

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
    """An even function of s as r(x) · ∏|f(jω)|^2k · x^k, with x = ω²: r, and the f with k > 0."""
    constant, powers, paired = even.constant, {}, []
    seen: set[Factor] = set()
    for factor, power in even.powers.items():
        sign, image = _mirror_image(factor)
        if image == factor and sign > 0:
            powers[Factor(in_square(factor.polynomial))] = power
        elif image == factor:  # s itself, and s² = −x
            constant *= (-1) ** (power // 2 % 2)
        elif image not in seen:
            seen.add(factor)
            constant *= sign ** (power % 2)
            paired += [factor] * (power > 0)
    return Ratio(constant, powers), paired


@dataclass(frozen=True)
class GainBelow:
    """Stable, with an H∞ norm below the level."""

    level: fmpq

    def holds(self, model: ExactModel) -> bool:
        return model.is_stable() and is_definite_on_axis(gain_form(model.on_axis, self.level**2))

    def conditions(self, space: Space, system: Family, discrete: bool) -> list[Condition] | None:
        stable = Stable().conditions(space, system, discrete)
        return None if stable is None else stable + self.bounds(space, system, discrete)

    def bounds(self, space: Space, system: Family, discrete: bool) -> list[Condition]:
        """The conditions beyond stability."""
        ring, part = space.ring, UNIT_CIRCLE if discrete else AXIS
        system = on_axis(ring, system, discrete)
        if not system.entries:
            return []
        if min(system.shape) == 1:
            den = denominator(system.entries)
            numerators = [ring.expanded(entry, den) for entry in system.entries]
            bottom = ring.expanded(Ratio(self.level), den)
            return [Bounded(space, bottom, True, GAIN, part, numerators)]
        rest, paired = _in_frequency(ring, ring.determinant(_gain_form(ring, system.G, self.level)))
        factors = [f.polynomial for f, power in rest.powers.items() if power > 0]
        factors += [in_square(ring.times(f.polynomial, _mirrored(f.polynomial))) for f in paired]
        return [Sign(space, oriented(p, space.nominal), True, GAIN, part) for p in factors]


@dataclass(frozen=True)
class Passive:
    kind: str

    def holds(self, model: ExactModel) -> bool:
        return is_passive(model, self.kind)

    def conditions(self, space: Space, system: Family, discrete: bool) -> list[Condition] | None:
        """None if almost no member is passive."""
        ring, part = space.ring, UNIT_CIRCLE if discrete else AXIS
        system = on_axis(ring, system, discrete)
        G, modes = system.G, dict(system.modes)
        if self.kind == BOUNDED_REAL:
            form = _gain_form(ring, G, fmpq(1))
        else:
            form = ring.add(G, _adjoint(G))
            modes |= _loaded_modes(space, system)
        if (minors := _leading_minors(ring, form)) is None:
            return None
        conditions: list[Condition] = [
            Sign(space, p, False, ACTIVE, part)
            for minor in minors
            for p in nonnegative_factors(space, _in_frequency(ring, minor)[0])
        ]
        for mode in modes:
            # The roots of an even or odd f are on the axis exactly if none of f + f′ is beyond it.
            p, is_symmetric = mode.polynomial, _mirror_image(mode)[1] == mode
            p = p + p.derivative(0) if is_symmetric else p
            conditions += Roots(space, p, False, ACTIVE, part).as_signs()
        return conditions


def _leading_minors(ring: Ring, form: Matrix) -> list[Ratio] | None:
    """Of the rows that are independent; None if a zero pivot shows that the form is indefinite."""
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


def _loaded_modes(space: Space, system: Family) -> Powers:
    """The poles of (gI + G)⁻¹, if G has poles on the axis: they show the signs of their residues.

    Any g > 0 will do, and one near the gain of G makes the load matter.
    """
    poles = [factor for factor in denominator(system.entries) if factor.order]
    is_proper = all(entry.degree <= 0 for entry in system.entries)
    if is_proper and not any(_mirror_image(factor)[1] == factor for factor in poles):
        return {}
    ring, entry = space.ring, system.entries[0]
    members = {f: member(f.polynomial, space.inside) for f in entry.powers}
    ends = [[(k, exponent(c)) for k, c in enumerate(p.coeffs()) if c] for p in members.values()]
    speeds = [(x[0][1] - x[-1][1]) / (x[-1][0] - x[0][0]) for x in ends if len(x) > 1]
    speed = sum(speeds) / max(len(speeds), 1)
    bits = exponent(entry.constant) + sum(
        power * max((size + k * speed for k, size in x), default=0)
        for power, x in zip(entry.powers.values(), ends, strict=True)
    )
    loaded = ring.add(system.G, identity(len(system.G), Ratio(fmpq(2) ** round(bits))))
    inverse = ring.divided(identity(len(loaded)), loaded)[1]
    return {f: 1 for f in denominator(x for row in inverse for x in row) if f.order}


Property = Stable | GainBelow | Passive


def all_conditions(
    wanted: Property, evaluation: Evaluation, system: Family
) -> list[Condition] | None:
    """Each once, the simplest first; None if no box has the property."""
    space = space_of(evaluation)
    if (own := wanted.conditions(space, system, evaluation.discrete)) is None:
        return None
    return distinct(divisor_conditions(evaluation, space) + own)


def distinct(conditions: list[Condition]) -> list[Condition]:
    """Without a `Sign` that an earlier one implies, and with the simplest first."""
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
