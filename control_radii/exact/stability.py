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
from dataclasses import dataclass
from typing import Any

from flint import fmpq, fmpq_mat, fmpz, fmpz_poly

from .hurwitz import is_hurwitz, mirrored, on_axis
from .matrices import Number, exact_matrix, identity, is_semidefinite, rational
from .model import ExactModel, Matrices
from .popov import gain_at_most
from .real_roots import has_positive_root, is_nonnegative_at_roots
from .transfer import AXIS, UNIT_CIRCLE, Boundary, Transfer, along_ray, interpolated

Region = Sequence[tuple[Any, ...]] | None

MOST_CHANGED_STATES = 100
_SLOPE_BITS = 64


@dataclass(frozen=True)
class Wedge:
    """The sector between the lines λ = w·jω and their mirror images, for w = real + j·imag."""

    real: fmpq
    imag: fmpq

    def encloses(self, p: fmpz_poly) -> bool:
        """Whether all roots of p are strictly inside."""
        a, b = along_ray(p, self.real, self.imag)
        return is_hurwitz((a * a + b * b).numer())


Part = Boundary | Wedge


def _seen_from(G: Transfer, part: Part) -> Transfer:
    return G.seen_from(part) if isinstance(part, Boundary) else G.rotated(part.real, part.imag)


def parts_of(region: Region, discrete: bool, *, widened: bool = False) -> list[Part]:
    """The boundaries of a region. A sector is a little narrower than it is, or `widened`."""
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


def holds_in(region: Region, discrete: bool, test: Callable[[Part], bool | None]) -> bool | None:
    """Whether a test that a wider region passes more easily holds for all parts; None if open."""

    def outcome(parts: list[Part]) -> bool | None:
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
    (u, v), size = on_axis(G.num[0][0] * mirror), on_axis(G.den * mirror)[0]
    if G.shape == (1, 1):
        # g = (u + jωv)/size in x = ω²: real at 0, at the roots of v, and at infinity.
        halves, ends = [(u, v, size)], [fmpq(u[0], size[0]), G.at_infinity()[0, 0]]
    else:
        # g is the first entry plus j times the one below, and ω has either sign.
        omega, (p, q) = fmpz_poly([0, 1]), on_axis(G.num[1][0] * mirror)
        u, v, p, q, size = (f(omega**2) for f in (u, v, p, q, size))
        halves = [(u - w * q, p + w * v, size) for w in (omega, -omega)]
        limit = G.at_infinity()
        ends = [fmpq(u[0], size[0])] * (p[0] == 0) + [limit[0, 0]] * (limit[1, 0] == 0)
    if any(abs(value) > level for value in ends):
        return False
    # A stable g that is real at all frequencies is constant, which the ends have covered.
    return all(
        imag.is_zero()
        or is_nonnegative_at_roots((size * level.p) ** 2 - (real * level.q) ** 2, imag)
        for real, imag, size in halves
    )


def _pencil_clears(A: fmpq_mat, E: fmpq_mat, boundary: Boundary, radius: fmpq) -> bool:
    """Whether σmin(λE − A) > radius at every finite point λ of the boundary."""
    a, b, c, d = boundary
    # (cs + d)(λE − A) = sP + Q, and the form is (Q − sP)ᵀ(Q + sP) − radius²(d² − c²s²)I.
    P, Q, unit = E * a - A * c, E * b - A * d, identity(A.nrows()) * radius**2
    constant = Q.transpose() * Q - unit * d**2
    linear = Q.transpose() * P - P.transpose() * Q
    quadratic = unit * c**2 - P.transpose() * P
    if not is_semidefinite(constant, strict=True):
        return False
    if c and not is_semidefinite(-quadratic, strict=True):
        return False
    steps = range(A.nrows() + 1)
    values = [[(constant + linear * s + quadratic * s**2).det()] for s in steps]
    return not has_positive_root(interpolated([fmpq(-(s**2)) for s in steps], values)[0].numer())


def _matrix_radius_above(system: Matrices, part: Part, radius: fmpq) -> bool:
    if isinstance(part, Boundary):
        return _pencil_clears(system.A, system.mass, part, radius)

    def real_form(M: fmpq_mat, real: fmpq, imag: fmpq) -> fmpq_mat:
        rows = M.tolist()
        top = [[x * real for x in row] + [-x * imag for x in row] for row in rows]
        return fmpq_mat(top + [[x * imag for x in row] + [x * real for x in row] for row in rows])

    A = real_form(system.A, fmpq(1), fmpq(0))
    return _pencil_clears(A, real_form(system.mass, part.real, part.imag), AXIS, radius)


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
        return holds_in(self.region, self.model.discrete, test)

    def _is_inside(self, part: Part) -> bool:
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
        return self._holds(lambda part: self._is_inside(part) and self._clears(part, level, field))

    def _clears(self, part: Part, level: fmpq, field: str) -> bool | None:
        if 0 in self.shape:
            return True
        G = self._transfer()
        if G is None:
            answer = bool(level) and self._matrix_clears(part, 1 / level)
        else:
            G = _seen_from(G, part)
            if field == "real" and self.shape == (1, 1) and G.shape[0] <= 2:
                return real_gain_at_most(G, level)
            answer = gain_at_most(G, level)
        return answer if answer or field == "complex" else None

    def _transfer(self) -> Transfer | None:
        """What Δ closes a loop around; None for a large change of A."""
        if not self.changes_A:
            return self.model.G
        return self._resolvent() if self.shape == (1, 1) else None

    def _resolvent(self) -> Transfer:
        A, E = self.model.matrices.A, self.model.matrices.E
        unit = identity(A.nrows())
        return ExactModel(Matrices(A, unit, unit, unit * 0, E), False, False).G

    def _matrix_clears(self, part: Part, radius: fmpq) -> bool:
        system = self.model.matrices
        if (order := system.A.nrows() * (1 + isinstance(part, Wedge))) > MOST_CHANGED_STATES:
            raise ValueError(
                f"the matrix is too large for an exact proof about a change: its order is {order}, "
                f"counted twice if complex or in a sector; the limit is {MOST_CHANGED_STATES}"
            )
        if _matrix_radius_above(system, part, radius):
            return True
        # The test is strict, so it fails for a radius that is exactly right, as that of −I is.
        is_close = _matrix_radius_above(system, part, radius * (1 - fmpq(1, 2**100)))
        if not is_close:
            return False
        return gain_at_most(_seen_from(self._resolvent(), part), 1 / radius)

    def survives(self, delta: Any, factor: fmpq) -> bool | None:
        """False if factor · Δ, or a fraction of it, destabilizes; Δ is real, the model stable."""
        change = exact_matrix(delta, self.model.is_complex) * factor
        if self.changes_A:
            system = self.model.matrices
            moved = Matrices(system.A + change, system.B, system.C, system.D, system.E)
            modes = ExactModel(moved, False, False).modes
            return self._holds(lambda part: part.encloses(modes))
        G = self.model.G
        closed = G.closed(change)
        if closed is None or closed.den.degree() < G.den.degree():
            return False
        if closed.den.leading_coefficient() * G.den.leading_coefficient() < 0:
            return False  # det(I − ΔD) has passed through zero
        return self._holds(lambda part: part.encloses(closed.den))
