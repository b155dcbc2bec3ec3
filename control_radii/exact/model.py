"""The exact transfer matrix and modes of a model, from its plain record.

Method. With E = I, the characteristic polynomial is the product of those of the irreducible
diagonal blocks of A, and the numerator follows from it and the Markov parameters. With another
E, determinant and numerator are interpolated from integer points.
"""

from __future__ import annotations

import cmath
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly, fmpz_poly
from scipy.sparse.csgraph import connected_components

from .hurwitz import has_no_unstable_root
from .interpolation import determinant, interpolated
from .matrices import Array, dense, exact_matrix, has_complex, identity, part, rational, rounded
from .transfer import AXIS, UNIT_CIRCLE, Transfer, real_form, real_form_matrix

# A model or a question as plain data; `models.question` describes the keys.
Record = Mapping[str, Any]
# A polynomial with complex coefficients, as its real and its imaginary part.
_Complex = tuple[fmpq_poly, fmpq_poly]

# With n states and m ports, a proof is refused if n > MOST_STATES, or if max(n, m) · m exceeds the
# second limit. The integers grow with n, and their number with m. At the limits a dense model
# takes some tens of seconds; docs/proofs.md has the timings.
MOST_STATES = 200
_MOST_STATES_TIMES_PORTS = 600


def require_small(states: int, ports: int) -> None:
    """Refuse a model for which a proof would take many minutes."""
    if states > MOST_STATES or max(states, ports) * ports > _MOST_STATES_TIMES_PORTS:
        raise ValueError(
            f"the model is too large for an exact proof: it has {states} states and {ports} "
            f"ports, counted twice if complex; the limits are {MOST_STATES} states, and "
            f"{_MOST_STATES_TIMES_PORTS} for states times ports and for ports squared"
        )


@dataclass(frozen=True)
class Matrices:
    """(A, B, C, D, E) in rationals, in their real form if complex. E is None for the identity."""

    A: fmpq_mat
    B: fmpq_mat
    C: fmpq_mat
    D: fmpq_mat
    E: fmpq_mat | None

    @property
    def mass(self) -> fmpq_mat:
        """E, with the identity written out."""
        return identity(self.A.nrows()) if self.E is None else self.E

    def plus(self, change: fmpq_mat) -> Matrices:
        """The model plus [[ΔA, ΔB], [ΔC, ΔD]]."""
        n = self.A.nrows()
        states, outputs, inputs = range(n), range(n, change.nrows()), range(n, change.ncols())
        return Matrices(
            self.A + part(change, states, states),
            self.B + part(change, states, inputs),
            self.C + part(change, outputs, states),
            self.D + part(change, outputs, inputs),
            self.E,
        )


class ExactModel:
    """A linear model in rationals; complex data are held in their real form.

    `modes` has the finite eigenvalues as roots, hidden ones included; for a transfer function,
    the poles that are left after cancelling. `G` is the transfer matrix.
    """

    def __init__(
        self, source: Matrices | Transfer, discrete: bool = False, is_complex: bool = False
    ) -> None:
        self.source, self.discrete, self.is_complex = source, discrete, is_complex
        self.boundary = UNIT_CIRCLE if discrete else AXIS

    @classmethod
    def of(cls, record: Record, *, as_complex: bool = False) -> ExactModel:
        """From the record in a result; `as_complex` asks for the real form of real matrices."""
        discrete = bool(record.get("dt"))
        if record["form"] in ("transfer", "zpk"):
            G, is_complex = _from_fractions(_fractions(record))
            return cls(G, discrete, is_complex)
        n = np.shape(record["A"])[0]
        ports = 0 if record.get("B") is None else min(record["B"].shape[1], record["C"].shape[0])
        require_small(n, ports)  # before anything sparse is made dense
        A, B, C, D, E = float_matrices(record)
        is_complex = as_complex or has_complex(A, B, C, D, E)
        require_small(n * (1 + is_complex), ports * (1 + is_complex))
        a, b, c, d = (exact_matrix(M, as_complex=is_complex) for M in (A, B, C, D))
        e = (
            None
            if E is None or np.array_equal(E, np.eye(n))
            else exact_matrix(E, as_complex=is_complex)
        )
        return cls(Matrices(a, b, c, d, e), discrete, is_complex)

    @property
    def matrices(self) -> Matrices:
        """The state-space matrices, of a model that was given by them."""
        assert isinstance(self.source, Matrices)
        return self.source

    @cached_property
    def modes(self) -> fmpz_poly:
        """The characteristic polynomial; of a transfer function, the least common denominator."""
        return self.G.poles() if isinstance(self.source, Transfer) else self._determinant.numer()

    @cached_property
    def _determinant(self) -> fmpq_poly:
        """det(sE − A)."""
        A, E = self.matrices.A, self.matrices.E
        return _characteristic(A) if E is None else determinant([E, -A])

    @cached_property
    def G(self) -> Transfer:
        """The transfer matrix C(sE − A)⁻¹B + D."""
        if isinstance(self.source, Transfer):
            return self.source
        if self._determinant.is_zero():
            raise ValueError("the pencil sE - A is singular, so there is no transfer function")
        method = _numerator_by_series if self.source.E is None else _numerator_by_points
        entries, D, den = method(self.source, self._determinant), self.source.D, self._determinant
        p, m = D.nrows(), D.ncols()
        num = [[entries[i * m + j] + den * D[i, j] for j in range(m)] for i in range(p)]
        return Transfer.of(num, den).cancelled()

    @cached_property
    def on_axis(self) -> Transfer:
        """G(s) or, in discrete time, G((1 + s)/(1 − s)): z = exp(jθ) becomes s = j·tan(θ/2)."""
        return self.G.mapped_to_axis(self.boundary)

    def is_stable(self) -> bool:
        """Whether G is proper and all modes are strictly on the stable side."""
        return self.boundary.encloses(self.modes) and self.G.is_proper

    def distance_outside(self, mode: Any) -> Any:
        """Re λ, or |λ| − 1 in discrete time, for a float λ or an array: positive if unstable."""
        return abs(mode) - 1 if self.discrete else mode.real

    def has_unstable_mode(self) -> bool:
        """Whether a mode is strictly beyond the stability boundary."""
        image = self.boundary.pulled_back(self.modes, self.modes.degree())
        return not has_no_unstable_root(image.numer())

    def value_at(self, point: complex) -> fmpq_mat:
        """The real form of G at a point, which may be infinite; ZeroDivisionError at a pole."""
        if cmath.isinf(point):
            if not self.G.is_proper:
                raise ZeroDivisionError("G has a pole at infinity")
            real = self.G.at_infinity()
            imag = real * 0
        else:
            real, imag = self.G.at(rational(point.real), rational(point.imag))
        if self.is_complex:  # both parts are real forms already, so j is the real form of jI
            return real + imag * exact_matrix(1j * np.eye(real.ncols() // 2), as_complex=True)
        return real_form_matrix(real, imag)

    def plus_identity(self, offset: fmpq) -> ExactModel:
        """The model G + offset · I, with the same modes. Its `source` stays that of G."""
        other = ExactModel(self.source, self.discrete, self.is_complex)
        vars(other).update(G=self.G.affine(fmpq(1), offset), modes=self.modes)
        return other

    def rounding_scale(self, fastest: float) -> float:
        """The size of A: a relative change ε of the data moves a well-conditioned mode by ε·size.

        `fastest` is the largest modulus of a mode, which is all that a transfer function tells.
        """
        if isinstance(self.source, Transfer) or not self.source.A.nrows():
            return fastest
        A = np.abs(rounded(self.source.A))
        if self.source.E is None:  # ρ(|A|) = inf ‖T⁻¹AT‖∞ over diagonal T, the units of the states
            return float(np.abs(np.linalg.eigvals(A)).max())
        # Where E is singular to rounding, the largest mode is an artefact, so the size is capped
        # at 1000 · max|A| / max|E|. The factor is empirical: it leaves a margin for an E whose
        # entries differ in size. A smaller one would make the allowance stricter.
        return min(fastest, 1e3 * float(A.max()) / (np.abs(rounded(self.source.E)).max() or 1.0))


def record_of(system: Any) -> Record:
    """The record of a state-space or descriptor system, a transfer function, or an array."""
    dt = getattr(system, "dt", 0)
    if hasattr(system, "A"):
        matrices = {name: getattr(system, name, None) for name in "ABCDE"}
        return {"form": "descriptor", "dt": dt, **matrices}
    if hasattr(system, "gain"):
        parts = {name: getattr(system, name) for name in ("zeros", "poles", "gain")}
        return {"form": "zpk", "dt": dt, **parts}
    if hasattr(system, "num_list"):
        return {"form": "transfer", "num": system.num_list, "den": system.den_list, "dt": dt}
    if hasattr(system, "num"):
        num = [[row] for row in np.atleast_2d(system.num)]
        return {"form": "transfer", "num": num, "den": [[system.den]] * len(num), "dt": dt}
    return {"form": "array", "A": dense(system), "dt": dt}


def float_matrices(record: Record) -> tuple[Array, Array, Array, Array, Array | None]:
    """Dense (A, B, C, D, E); a bare matrix has no ports."""
    A = dense(record["A"])
    B, C, D, E = (None if record.get(name) is None else dense(record[name]) for name in "BCDE")
    B = np.zeros((len(A), 0)) if B is None else B
    C = np.zeros((0, len(A))) if C is None else C
    return A, B, C, np.zeros((len(C), B.shape[1])) if D is None else D, E


def _characteristic(A: fmpq_mat) -> fmpq_poly:
    """det(sI − A), as the product over the diagonal blocks of A's block triangular form."""
    n = A.nrows()
    pattern = np.array([bool(entry) for entry in A.entries()]).reshape(n, n)
    count, labels = connected_components(pattern, connection="strong") if n else (0, [])
    product = fmpq_poly([1])
    for label in range(count):
        states = np.flatnonzero(labels == label).tolist()
        product *= fmpq_mat([[A[i, j] for j in states] for i in states]).charpoly()
    return product


def _numerator_by_series(system: Matrices, den: fmpq_poly) -> list[fmpq_poly]:
    """The entries of den · C(sI − A)⁻¹B, as the polynomial part of den · Σ CAᵏB/sᵏ⁺¹."""
    # In integers: the matrices are A/a, X/b and C/c, and each Markov parameter is scaled alike.
    (A, a), (X, b), (C, c) = (M.numer_denom() for M in (system.A, system.B, system.C))
    n, markov = A.nrows(), []
    for k in range(n):
        markov.append((C * X * a ** (n - 1 - k)).entries())
        X = A * X
    scale, whole = b * c * a ** max(n - 1, 0) * den.denom(), den.numer()
    return [
        fmpq_poly((whole * fmpz_poly([terms[k] for terms in markov[::-1]])).right_shift(n), scale)
        for k in range(C.nrows() * X.ncols())
    ]


def _numerator_by_points(system: Matrices, den: fmpq_poly) -> list[fmpq_poly]:
    """The entries of den · C(sE − A)⁻¹B, of degree below n, from n integers that are no poles."""
    regular = (fmpq(k) for k in itertools.count() if den(k))
    points = list(itertools.islice(regular, system.A.nrows()))
    values = [
        (system.C * (system.mass * s - system.A).solve(system.B) * den(s)).entries() for s in points
    ]
    return interpolated(points, values)


def _exact_polynomial(coefficients: Any) -> _Complex:
    """The real and imaginary part of a polynomial given with its highest power first."""
    array = np.atleast_1d(dense(coefficients))[::-1]
    real, imag = ([rational(c) for c in parts] for parts in (array.real, array.imag))
    return fmpq_poly(real), fmpq_poly(imag)


def _times(p: _Complex, q: _Complex) -> _Complex:
    """The product of two complex polynomials."""
    return p[0] * q[0] - p[1] * q[1], p[0] * q[1] + p[1] * q[0]


def _from_roots(roots: Any, gain: complex) -> _Complex:
    """gain · Π(s − root)."""
    factors = (_exact_polynomial([1, -root]) for root in np.ravel(roots))
    return reduce(_times, factors, _exact_polynomial([gain]))


def _fractions(record: Record) -> list[list[tuple[_Complex, _Complex]]]:
    """(numerator, denominator) of each entry of a "transfer" or "zpk" record, row by row."""
    if record["form"] == "zpk":
        zeros = np.atleast_2d(record["zeros"])
        require_small(max(np.size(record["poles"]), zeros.shape[1]), 1)
        gains, den = np.broadcast_to(record["gain"], len(zeros)), _from_roots(record["poles"], 1)
        return [[(_from_roots(*entry), den)] for entry in zip(zeros, gains, strict=True)]
    return [
        [(_exact_polynomial(n), _exact_polynomial(d)) for n, d in zip(*rows, strict=True)]
        for rows in zip(record["num"], record["den"], strict=True)
    ]


def _from_fractions(entries: list[list[tuple[_Complex, _Complex]]]) -> tuple[Transfer, bool]:
    """The transfer matrix over one real denominator, and whether it is the real form of one."""

    def lowest_terms(num: _Complex, den: _Complex) -> tuple[fmpq_poly, fmpq_poly, fmpq_poly]:
        """(a, b, d) with num/den = (a + jb)/d, all real and without a common factor."""
        if not den[1].is_zero():
            conjugate = den[0], -den[1]
            num, den = _times(num, conjugate), _times(den, conjugate)
        common = den[0].gcd(num[0]).gcd(num[1])
        return num[0] // common, num[1] // common, den[0] // common

    reduced = [[lowest_terms(*entry) for entry in row] for row in entries]
    is_complex = any(not entry[1].is_zero() for row in reduced for entry in row)
    # A realization column by column, or row by row, has this characteristic polynomial.
    den = fmpq_poly([1])
    for line in reduced if len(reduced) < len(reduced[0]) else zip(*reduced, strict=True):
        common = fmpq_poly([1])
        for entry in line:
            common *= entry[2] // common.gcd(entry[2])
        den *= common ** (1 + is_complex)
    require_small(den.degree(), min(len(reduced), len(reduced[0])) * (1 + is_complex))
    real = [[a * (den // d) for a, _, d in row] for row in reduced]
    imag = [[b * (den // d) for _, b, d in row] for row in reduced]
    return Transfer.of(real_form(real, imag) if is_complex else real, den), is_complex
