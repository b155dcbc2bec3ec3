"""What a formula means: its transfer matrix G, its modes and its divisors, in exact arithmetic.

The modes χ are the characteristic polynomial, in which a pole that cancels still counts.

    a sum or a product      χ₁ χ₂; a scalar counts once for each channel that it multiplies
    an inverse              χ det G
    a feedback loop         χ₁ χ₂ det(I − sign G₂ G₁)
    a state-space model     det(sI − A)
    a transfer function     its denominator, in lowest terms
    a transfer matrix       the least common denominator of its minors

A factor of such a determinant that is free of s is a divisor: the formula is not defined where it
vanishes. `uncertain.realization.steps_of` writes the steps that are read here.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly

from ..matrices import Array, rational
from ..model import MOST_STATES, ExactModel, Matrices
from ..transfer import Transfer
from .boxes import Range
from .ratios import (
    ONE,
    ZERO,
    Factor,
    Matrix,
    Powers,
    Ratio,
    Ring,
    TooLarge,
    combined,
    denominator,
    identity,
    member,
    scaled,
)

Record = Mapping[str, Any]


@dataclass(frozen=True)
class Family:
    """A system as a function of the parameters of its ring, of which there may be none."""

    G: Matrix
    modes: Powers

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.G), len(self.G[0])

    @property
    def entries(self) -> list[Ratio]:
        return [entry for row in self.G for entry in row if entry]


def _exact(value: Any) -> fmpq:
    return value if isinstance(value, fmpq) else fmpq(*value.as_integer_ratio())


def _constant(matrix: Array) -> Matrix:
    return [[Ratio(_exact(x)) if x else ZERO for x in row] for row in matrix.tolist()]


def _dynamic(powers: Powers) -> dict[Factor, int]:
    return {factor: power for factor, power in powers.items() if factor.order and power > 0}


def steps_of(model: Record) -> Sequence[Any]:
    """The formula of a recorded model. Version 0.2.0 stored only its LFT."""
    if "formula" in model:
        return list(model["formula"])
    outputs, inputs, states, ports = model["sizes"]
    return [
        ("lft", (outputs, inputs), (), (model["matrix"], model["copies"])),
        ("states", (outputs - states, ports), (0,), (states, ports)),
    ]


class Evaluation:
    """The steps of one formula, evaluated on demand.

    Without `values`, each real element is a parameter of the ring. With them it is that number, or
    nominal. A `Dynamics` is the `StateSpace` in `values`, or 0.
    """

    def __init__(self, model: Record, work: float, values: Record | None = None) -> None:
        self.model = model
        self.steps, self.discrete = steps_of(model), bool(model["dt"])
        self.elements = {element[0]: element for element in model["elements"]}
        self.values = values or {}
        self.names = [e[0] for e in model["elements"] if e[4]] if values is None else []
        self.ring = Ring(len(self.names), work)
        self.divisors: dict[Factor, None] = {}
        # For each step that divides by a number, whether that is positive.
        self.signs: dict[int, bool] = {}
        self._known: dict[int, Family] = {}
        self._place = 0

    def family(self, place: int = -1) -> Family:
        """The result of a step; ZeroDivisionError if the formula divides by zero."""
        place %= len(self.steps)
        needed = {place}
        for k in range(place, -1, -1):
            if k in needed and k not in self._known and not self._is_plain_system(k):
                needed.update(self.steps[k][2])
        for k in sorted(needed - self._known.keys()):
            self._place = k
            self._known[k] = self._step(*self.steps[k])
        self._place = len(self.steps)
        return self._known[place]

    def divide_only(self) -> None:
        """Find the `divisors` of the quotients, as far as the work allows."""
        varies: list[bool] = []
        for k, (kind, _, operands, data) in enumerate(self.steps):
            is_source = kind == "lft" or (kind == "element" and data in self.names)
            varies.append(is_source or any(varies[j] for j in operands))
            try:
                if kind == "lft":
                    self.family(k)
                elif kind == "quotient" and varies[operands[1]]:
                    self._modes_of(self.ring.determinant(self.family(operands[1]).G), {})
            except TooLarge:
                return

    def _is_plain_system(self, place: int) -> bool:
        kind, _, operands, data = self.steps[place]
        if kind != "states" or self.steps[operands[0]][0] != "constant":
            return False
        return bool(self.steps[operands[0]][1][1] == sum(data))

    def _step(self, kind: str, shape: tuple[int, int], places: Sequence[int], data: Any) -> Family:
        ring = self.ring
        if self._is_plain_system(self._place):
            return self._plain_system(self.steps[places[0]][3], data[0])
        operands = [self._known[k] for k in places]
        modes: Powers = reduce(combined, (x.modes for x in operands), {})
        match kind:
            case "constant":
                ring.spend(data.size)
                return Family(_constant(data), {})
            case "element":
                return self._element(data)
            case "lft":
                return self._lft(data[0], data[1], *shape)
            case "transfer":
                num, den = (ring.of_coefficients([_exact(c) for c in p[::-1]]) for p in data[:2])
                entry = ring.factored(num) * ring.factored(den) ** -1
                return Family([[entry]], denominator([entry]))
            case "polynomial":
                s = ring.factored(ring.s)
                terms = (x.G[0][0] * s**k for k, x in enumerate(operands[::-1]))
                return Family([[ring.sum(terms)]], modes)
            case "states":
                return self._states(operands[0], *data)
            case "blocks":
                ring.spend(data[0].size)
                G = _constant(data[0])
                for x, (row, column) in zip(operands, data[1], strict=True):
                    for i, j in np.ndindex(x.shape):
                        G[row + i][column + j] = ring.sum([G[row + i][column + j], x.G[i][j]])
                return Family(G, modes)
            case "sum":
                p, m = shape
                first, second = (x.G if x.shape == (p, m) else [x.G[0] * m] * p for x in operands)
                return Family(ring.add(first, second), modes)
            case "product":
                return self.product(*operands)
            case "power":
                return reduce(self.product, operands * int(data))
            case "quotient":
                return self._quotient(*operands)
            case "feedback":
                return self.feedback(operands[0], operands[1], data)
            case "minimal":
                return self._minimal(operands[0])
        return operands[0]

    def _element(self, name: str) -> Family:
        _, nominal, _, _, is_real, rows, columns = self.elements[name]
        if name in self.names:
            return Family([[self.ring.factored(self.ring.parameters[self.names.index(name)])]], {})
        value = self.values.get(name)
        if is_real or value is None:
            return Family(
                _constant(np.full((rows, columns), nominal if value is None else value)), {}
            )
        block = np.block([[value.A, value.B], [value.C, value.D]])
        return self._plain_system(block, len(value.A))

    def _plain_system(self, block: Array, n: int) -> Family:
        """A constant (A, B, C, D), by flint's characteristic polynomial."""
        ring = self.ring
        if not n:
            return Family(_constant(block), {})
        if n > MOST_STATES:
            raise TooLarge
        ring.spend(n**4 / 100 + block.size)
        parts = block[:n, :n], block[:n, n:], block[n:, :n], block[n:, n:]
        A, B, C, D = (fmpq_mat(len(M), M.shape[1], list(map(_exact, M.flat))) for M in parts)
        model = ExactModel(Matrices(A, B, C, D, None), self.discrete, False)
        modes = ring.factored(ring.of_coefficients(model.modes.coeffs()))
        den = modes if model.G.den == model.modes else None
        inverse = (den or ring.factored(ring.of_coefficients(model.G.den.coeffs()))) ** -1
        G = [[ring.factored(ring.of_coefficients(p.coeffs())) for p in row] for row in model.G.num]
        return Family(scaled(G, inverse), modes.powers)

    def _modes_of(self, determinant: Ratio, modes: Powers) -> Powers:
        """χ · determinant, whose other factors are noted as divisors."""
        if not determinant:
            raise ZeroDivisionError
        if not determinant.powers:
            self.signs[self._place] = bool(determinant.constant > 0)
        for factor, power in determinant.powers.items():
            if power > 0 and not factor.order:
                self.divisors[factor] = None
        return _dynamic(combined(modes, determinant.powers))

    def _states(self, block: Family, n: int, m: int) -> Family:
        """D(s) + C (sI − A)⁻¹ B(s), where the columns of u̇, ü, … have the factors s, s², …"""
        if block.shape[1] == n + m and not (block.modes or any(x.powers for x in block.entries)):
            numbers = np.array([[x.constant for x in row] for row in block.G], dtype=object)
            return self._plain_system(numbers, n)
        ring, s = self.ring, self.ring.factored(self.ring.s)
        rows = [
            [-x for x in row[:n]]
            + [ring.sum(x * s**k for k, x in enumerate(row[n + j :: m])) for j in range(m)]
            for row in block.G
        ]
        if not n:
            return Family(rows, block.modes)
        for k in range(n):
            rows[k][k] = ring.sum([s, rows[k][k]])
        determinant, G = ring.eliminated(rows, n)
        return Family(G, _dynamic(combined(block.modes, determinant.powers)))

    def _lft(self, matrix: Array, names: Sequence[str], outputs: int, inputs: int) -> Family:
        """M₁₁ + M₁₂ (I − Δ M₂₂)⁻¹ Δ M₂₁, with δ = (value − nominal) / the longer side."""
        ring = self.ring
        ring.spend(matrix.size)
        M, start, driven = _constant(matrix), outputs, []
        modes: Powers = {}
        for name in names:
            value, (_, nominal, low, high, *_) = self._element(name), self.elements[name]
            unit = Ratio(1 / rational(max(high - nominal, nominal - low)))
            change = [[ring.sum([x, Ratio(-rational(nominal))]) for x in row] for row in value.G]
            driven += ring.multiply(scaled(change, unit), M[start : start + value.shape[1]])
            start, modes = start + value.shape[1], combined(modes, value.modes)
        if not driven:
            return Family(M, {})
        loop = ring.add(identity(len(driven)), scaled([row[inputs:] for row in driven], -ONE))
        top = [left + row[:inputs] for left, row in zip(loop, driven, strict=True)]
        bottom = [[-x for x in row[inputs:]] + row[:inputs] for row in M[:outputs]]
        determinant, G = ring.eliminated(top + bottom, len(driven))
        return Family(G, self._modes_of(determinant, modes))

    def product(self, second: Family, first: Family) -> Family:
        if second.shape == (1, 1):
            modes = combined(first.modes, second.modes, first.shape[0])
            return Family(scaled(first.G, second.G[0][0]), modes)
        if first.shape == (1, 1):
            modes = combined(second.modes, first.modes, second.shape[1])
            return Family(scaled(second.G, first.G[0][0]), modes)
        return Family(self.ring.multiply(second.G, first.G), combined(second.modes, first.modes))

    def _quotient(self, top: Family, bottom: Family, shared: Family | None = None) -> Family:
        """The modes of `shared` count once, and not twice, as far as both sides have them."""
        determinant, inverse = self.ring.divided(identity(bottom.shape[0]), bottom.G)
        result = self.product(top, Family(inverse, self._modes_of(determinant, bottom.modes)))
        once = {
            factor: min(power, top.modes.get(factor, 0), bottom.modes.get(factor, 0))
            for factor, power in (shared.modes if shared else {}).items()
        }
        return replace(result, modes=_dynamic(combined(result.modes, once, -1)))

    def feedback(self, forward: Family, back: Family, sign: float) -> Family:
        """F + F K (I − F K)⁻¹ F for K = sign · back, on the channels that K connects."""
        ring, F, modes = self.ring, forward.G, combined(forward.modes, back.modes)
        read = [j for j, column in enumerate(zip(*back.G, strict=True)) if any(column)]
        K = scaled(back.G, Ratio(rational(sign)))
        if len(read) >= len(K):  # F (I − K F)⁻¹ is the smaller problem
            loop = ring.add(identity(len(K)), scaled(ring.multiply(K, F), -ONE))
            determinant, G = ring.divided(F, loop)
            return Family(G, self._modes_of(determinant, modes))
        if not read:
            return Family(F, modes)
        FK = scaled(ring.multiply(F, [[row[j] for j in read] for row in K]), -ONE)
        loop = ring.add(identity(len(read)), [FK[i] for i in read])
        rows = [left + F[i] for left, i in zip(loop, read, strict=True)]
        determinant, G = ring.eliminated(
            rows + [a + b for a, b in zip(FK, F, strict=True)], len(read)
        )
        return Family(G, self._modes_of(determinant, modes))

    def _minimal(self, system: Family) -> Family:
        """A pole that cancels at these values alone is still a mode, as it is beside them."""
        modes = _dynamic(denominator(self._minors(system)))
        generic = Evaluation(self.model, self.ring.work_left)
        if self.names == generic.names:
            return Family(system.G, modes)
        point = [rational(self.values.get(name, self.elements[name][1])) for name in generic.names]
        inherited: Powers = {}
        for mode, power in generic.family(self._place).modes.items():
            fixed = self.ring.of_coefficients(member(mode.polynomial, point).coeffs())
            inherited = combined(inherited, self.ring.factored(fixed).powers, power)
        return Family(system.G, modes | {f: max(k, modes.get(f, 0)) for f, k in inherited.items()})

    def _minors(self, system: Family) -> Iterable[Ratio]:
        for size in range(1, min(system.shape) + 1):
            choices = (itertools.combinations(range(count), size) for count in system.shape)
            for rows, columns in itertools.product(*choices):
                yield self.ring.determinant([[system.G[i][j] for j in columns] for i in rows])

    def exact_model(self, system: Family) -> ExactModel:
        """A family without parameters, for the exact tests of one model."""

        def polynomial(ratio: Ratio) -> fmpq_poly:
            return member(self.ring.expanded(ratio, system.modes), [])

        whole = Transfer.of([[polynomial(x) for x in row] for row in system.G], polynomial(ONE))
        model = ExactModel(whole.cancelled(), self.discrete, False)
        vars(model).update(modes=whole.den)
        return model


def ranges_of(evaluation: Evaluation) -> list[Range]:
    return [Range(*evaluation.elements[name][1:4]) for name in evaluation.names]


def is_zero_lft(matrix: Array, outputs: int, inputs: int, names: Sequence[str]) -> bool:
    """Whether an LFT in scalars vanishes for all their values."""
    elements = [(name, 0.0, -1.0, 1.0, True, 1, 1) for name in dict.fromkeys(names)]
    steps = [("lft", (outputs, inputs), (), (matrix, names))]
    model = {"formula": steps, "elements": elements, "dt": 0}
    # One value that is not zero settles it, and is far cheaper than the polynomials.
    for values in ({e[0]: math.sin(k + 1) / 7 for k, e in enumerate(elements)}, None):
        if Evaluation(model, math.inf, values).family().entries:
            return False
    return True
