"""Exact comparisons of a stability radius with a number.

Method. The complex radius is at least ρ if the model is stable and ‖G‖ ≤ 1/ρ on the boundary of
the region. For a real scalar Δ only the points at which G is real count. For a change of A, G has
as many ports as states, so det(P*P − ρ²I) with P = λE − A is interpolated instead. To leave an
intersection of regions is to leave one of them. A sector, whose slope is irrational, is enclosed
by two with rational slopes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from flint import fmpq, fmpz, fmpz_poly

from .hurwitz import is_hurwitz, mirrored, on_axis
from .interpolation import interpolated_on_axis
from .matrices import Number, exact_matrix, identity, is_semidefinite, rational
from .model import ExactModel, Matrices
from .popov import gain_at_most
from .real_roots import has_positive_root, is_nonnegative_at_roots
from .transfer import AXIS, UNIT_CIRCLE, Boundary, Transfer, along_ray, real_form_matrix

# A recorded region: the intersection of ("halfplane", decay), ("disc", radius, center) and
# ("sector", damping). None is the stable region of the time base.
Region = Sequence[tuple[Any, ...]] | None

# The largest order n for a proof about a change of A, which takes n + 1 exact determinants of
# order n. At the limit that is some tens of seconds; docs/proofs.md has the timings.
_MOST_CHANGED_STATES = 100
# √(1 − ζ²) of a sector is enclosed between multiples of 2^−_SLOPE_BITS. That is finer than the 53
# bits of a float, so few claims fall between the two sectors; those stay unchecked.
_SLOPE_BITS = 64


@dataclass(frozen=True)
class Wedge:
    """The sector between the ray λ = w·jω, ω ≥ 0, and its conjugate, for w = real + j·imag."""

    real: fmpq
    imag: fmpq

    def encloses(self, p: fmpz_poly) -> bool:
        """Whether all roots of p are strictly inside."""
        # With p(ws) = a + jb, the roots of a² + b² are λ/w and their conjugates.
        a, b = along_ray(p, self.real, self.imag)
        return is_hurwitz((a * a + b * b).numer())


# One of the regions whose intersection is a `Region`.
Part = Boundary | Wedge


def _mapped_to_axis(G: Transfer, part: Part) -> Transfer:
    """A transfer matrix whose gains on the imaginary axis are those of G on the part's boundary."""
    return G.mapped_to_axis(part) if isinstance(part, Boundary) else G.rotated(part.real, part.imag)


def parts_of(region: Region, discrete: bool, *, widened: bool = False) -> list[Part]:
    """The parts of a region. A sector is rounded inward, or with `widened` outward."""
    if region is None:
        return [UNIT_CIRCLE if discrete else AXIS]
    parts: list[Part] = []
    for name, *values in region:
        numbers = [rational(value) for value in values]
        if name == "halfplane":
            parts.append(Boundary.half_plane(*numbers))
        elif name == "disc":
            parts.append(Boundary.disc(*numbers))
        elif not numbers[0]:
            parts.append(AXIS)
        else:
            # w = √(1 − ζ²) + jζ turns the axis into the line of damping ζ.
            unit = fmpz(2) ** _SLOPE_BITS
            root = ((1 - numbers[0] ** 2) * unit**2).floor().isqrt()
            parts.append(Wedge(fmpq(root + int(widened), unit), numbers[0]))
    return parts


def holds_in(region: Region, test: Callable[[Part], bool | None], *, discrete: bool) -> bool | None:
    """Whether `test` holds for all parts of the region; None if that is undecided.

    The test must be monotone: true for a part, it is true for any wider one. So it is proven on
    sectors that are rounded inward, and refuted on those that are rounded outward.
    """

    def outcome(parts: list[Part]) -> bool | None:
        """False if the test fails for a part, else None if it is undecided for one, else True."""
        answers = [test(part) for part in parts]
        return False if False in answers else None if None in answers else True

    narrow, wide = (parts_of(region, discrete, widened=side) for side in (False, True))
    answer = outcome(narrow)
    if answer is False and narrow != wide and outcome(wide) is not False:
        return None
    return answer


def real_gain_at_most(G: Transfer, level: fmpq) -> bool:
    """Whether |g(jω)| ≤ level wherever g(jω) is real, for a stable scalar g or its real form."""
    mirror = mirrored(G.den)
    (u, v), den = on_axis(G.num[0][0] * mirror), on_axis(G.den * mirror)[0]
    if G.shape == (1, 1):
        # g = (u + jωv)/den in x = ω²: real at 0, at the roots of v, and at infinity.
        half_axes, ends = [(u, v, den)], [fmpq(u[0], den[0]), G.at_infinity()[0, 0]]
    else:
        # g is the first entry plus j times the one below, and ω has either sign.
        omega, (p, q) = fmpz_poly([0, 1]), on_axis(G.num[1][0] * mirror)
        u, v, p, q, den = (f(omega**2) for f in (u, v, p, q, den))
        half_axes = [(u - w * q, p + w * v, den) for w in (omega, -omega)]
        limit = G.at_infinity()
        ends = [fmpq(u[0], den[0])] * (p[0] == 0) + [limit[0, 0]] * (limit[1, 0] == 0)
    if any(abs(value) > level for value in ends):
        return False
    # A stable g that is real at all frequencies is constant, which the ends have covered.
    return all(
        imag.is_zero()
        or is_nonnegative_at_roots((den * level.p) ** 2 - (real * level.q) ** 2, imag)
        for real, imag, den in half_axes
    )


def _sigma_min_exceeds(system: Matrices, part: Part, radius: fmpq) -> bool:
    """Whether σmin(λE − A) > radius at every finite point λ of the part's boundary.

    That holds if (λE − A)*(λE − A) − radius²·I is definite at one point, and singular at none.
    """
    A, E = system.A, system.mass
    if isinstance(part, Wedge):  # λ = w·s turns the edge of the sector into the axis
        A, E = real_form_matrix(A, A * 0), real_form_matrix(E * part.real, E * part.imag)
    a, b, c, d = AXIS if isinstance(part, Wedge) else part
    # (cs + d)(λE − A) = sP + Q, and the form is (Q − sP)ᵀ(Q + sP) − radius²(d² − c²s²)I.
    P, Q, unit = E * a - A * c, E * b - A * d, identity(A.nrows()) * radius**2
    constant = Q.transpose() * Q - unit * d**2
    linear = Q.transpose() * P - P.transpose() * Q
    quadratic = unit * c**2 - P.transpose() * P
    if not is_semidefinite(constant, strict=True):
        return False
    if c and not is_semidefinite(-quadratic, strict=True):  # on a circle, s = ∞ is a finite λ
        return False
    # The determinant is even in s, and of degree at most n in ω² = −s².
    values = {s: (constant + linear * s + quadratic * s**2).det() for s in range(A.nrows() + 1)}
    return not has_positive_root(interpolated_on_axis(values))


@dataclass(frozen=True)
class Loop:
    """A model under the feedback u = Δy, or with A changed to A + Δ."""

    model: ExactModel
    region: Region = None
    changes_A: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of Δ."""
        if self.changes_A:
            rows = columns = self.model.matrices.A.nrows()
        else:
            columns, rows = self.model.G.shape
        return rows // (1 + self.model.is_complex), columns // (1 + self.model.is_complex)

    def _holds(self, test: Callable[[Part], bool | None]) -> bool | None:
        """`holds_in` for this region and time base."""
        return holds_in(self.region, test, discrete=self.model.discrete)

    def _is_inside(self, part: Part) -> bool:
        """Whether the model is stable with respect to one part of the region."""
        return part.encloses(self.model.modes) and (self.changes_A or self.model.G.is_proper)

    def is_stable(self) -> bool | None:
        """Whether all modes are in the region, and G is proper."""
        return self._holds(self._is_inside)

    def radius_at_least(self, radius: Number, field: str = "complex") -> bool | None:
        """Whether every Δ of norm below `radius` keeps stability; None if that stays open.

        A real radius is decided for a scalar Δ, and otherwise only if the complex one proves it.
        """
        if radius <= 0:
            return True
        is_infinite = isinstance(radius, float) and math.isinf(radius)
        level = fmpq(0) if is_infinite else 1 / rational(radius)
        return self._holds(lambda part: self._gain_test(part, level, field))

    def _gain_test(self, part: Part, level: fmpq, field: str) -> bool | None:
        """Whether the model is stable for one part of the region, with a radius ≥ 1/level.

        It is None if the real radius was asked for, and only the complex one is shown to be less.
        """
        if not self._is_inside(part):
            return False
        if 0 in self.shape:
            return True
        if self.changes_A and self.shape != (1, 1):
            answer = bool(level) and self._sigma_min_at_least(part, 1 / level)
        else:
            G = _mapped_to_axis(self._resolvent() if self.changes_A else self.model.G, part)
            if field == "real" and self.shape == (1, 1) and G.shape[0] <= 2:
                return real_gain_at_most(G, level)
            answer = gain_at_most(G, level)
        return answer if answer or field == "complex" else None

    def _resolvent(self) -> Transfer:
        """(sE − A)⁻¹, around which a change of A closes a loop."""
        unit = identity(self.model.matrices.A.nrows())
        return ExactModel(replace(self.model.matrices, B=unit, C=unit, D=unit * 0)).G

    def _sigma_min_at_least(self, part: Part, radius: fmpq) -> bool:
        """Whether σmin(λE − A) ≥ radius on the boundary of the part."""
        system = self.model.matrices
        if (order := system.A.nrows() * (1 + isinstance(part, Wedge))) > _MOST_CHANGED_STATES:
            raise ValueError(
                f"the matrix is too large for an exact proof about a change: its order is {order}, "
                f"counted twice if complex or in a sector; the limit is {_MOST_CHANGED_STATES}"
            )
        if _sigma_min_exceeds(system, part, radius):
            return True
        # The test is strict, so it fails for a radius that is exactly right, as that of −I is.
        # The test that allows equality is costly, so it is kept for a radius within 2⁻¹⁰⁰ of that.
        if not _sigma_min_exceeds(system, part, radius * (1 - fmpq(1, 2**100))):
            return False
        return gain_at_most(_mapped_to_axis(self._resolvent(), part), 1 / radius)

    def is_destabilized_by(self, delta: Any, factor: fmpq) -> bool:
        """Whether t · factor · Δ is shown to destabilize for some 0 < t ≤ 1.

        Δ is real and the model is stable. Only t = 1 is tested, and ill-posedness on the way there.
        """
        change = exact_matrix(delta, as_complex=self.model.is_complex) * factor
        if self.changes_A:
            system = self.model.matrices
            modes = ExactModel(replace(system, A=system.A + change)).modes
        elif (closed := self.model.G.closed_if_well_posed(change)) is not None:
            modes = closed.den
        else:
            return True
        return self._holds(lambda part: part.encloses(modes)) is False
