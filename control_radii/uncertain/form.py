"""Systems whose matrices are LFTs, and their interconnections.

A `Form` is ẋ = A x + B u, y = C x + D₀ u + D₁ u̇ + …, so that a polynomial in s is a system like
any other while a formula is being put together. All its matrices are one LFT, and share the
copies of an element. Connections remove no state: a hidden pole still counts for stability.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from flint import fmpq

from ..linalg.arrays import Array
from .element import Element
from .lft import Lft, Wiring
from .limits import require_states
from .rational import exact, eye, product


@dataclass(frozen=True, eq=False)
class Form:
    """`lft` takes [x; u; u̇; …] to [ẋ; y]."""

    lft: Lft
    states: int
    inputs: int

    @classmethod
    def static(cls, gain: Lft | Array) -> Form:
        lft = gain if isinstance(gain, Lft) else Lft.constant(gain)
        return cls(lft, 0, lft.inputs)

    @property
    def outputs(self) -> int:
        return self.lft.outputs - self.states

    @property
    def shape(self) -> tuple[int, int]:
        return self.outputs, self.inputs

    @property
    def degree(self) -> int:
        """The highest derivative of u."""
        return (self.lft.inputs - self.states) // self.inputs - 1

    @property
    def is_static(self) -> bool:
        return not (self.states or self.degree)

    def columns_of(self, derivative: int) -> slice:
        start = self.states + derivative * self.inputs
        return slice(start, start + self.inputs)

    def feedthrough(self, derivative: int = 0) -> Lft:
        return self.lft.part(slice(self.states, None), self.columns_of(derivative))

    def respond(self, net: Wiring, x: Array, u: Sequence[Array]) -> tuple[Array, Array]:
        """(ẋ, y) for a state, and an input with its derivatives."""
        both = net.through(self.lft, x, *u[: self.degree + 1])
        return both[: self.states], both[self.states :]


def start(
    states: Sequence[int], inputs: int, degree: int
) -> tuple[Wiring, list[Array], list[Array]]:
    """A new diagram, with its groups of states and the derivatives of its input."""
    require_states(sum(states))
    net = Wiring(sum(states) + inputs * (degree + 1))
    parts = np.split(net.sources, np.cumsum([*states, *[inputs] * degree], dtype=int))
    return net, parts[: len(states)], parts[len(states) :]


def series(*forms: Form) -> Form:
    """The product, as written: the input enters the last one."""
    *others, second, first = forms
    net, (x1, x2), u = start(
        [first.states, second.states], first.inputs, first.degree + second.degree
    )
    # The elements are time invariant, so the derivatives obey the same equations.
    x, y = [x1], []
    for derivative in range(second.degree + 1):
        rate, output = first.respond(net, x[-1], u[derivative:])
        x.append(rate)
        y.append(output)
    lft = net.finished(x[1], *second.respond(net, x2, y))
    result = normalized(Form(lft, first.states + second.states, first.inputs))
    return series(*others, result) if others else result


def placed(parts: Sequence[tuple[Form, int, int]], constant: Array) -> Form:
    """A constant matrix plus systems, each with its corner at a (row, column)."""
    degree = max((form.degree for form, _, _ in parts), default=0)
    net, states, u = start([form.states for form, _, _ in parts], constant.shape[1], degree)
    rates, y = [], product(constant, u[0])
    for (form, row, column), x in zip(parts, states, strict=True):
        rate, output = form.respond(net, x, [v[column : column + form.inputs] for v in u])
        rates.append(rate)
        y = net.sum(y, product(eye(len(constant), form.outputs, -row), output))
    return normalized(Form(net.finished(*rates, y), sum(map(len, rates)), constant.shape[1]))


def total(first: Form, second: Form) -> Form:
    return placed([(first, 0, 0), (second, 0, 0)], np.zeros(first.shape))


def stacked(top: Form, bottom: Form) -> Form:
    """Both outputs, for one input."""
    zero = np.zeros((top.outputs + bottom.outputs, top.inputs))
    return placed([(top, 0, 0), (bottom, top.outputs, 0)], zero)


def diagonal(forms: Sequence[Form]) -> Form:
    corners = np.cumsum([(0, 0)] + [form.shape for form in forms], axis=0)
    parts = [(form, row, column) for form, (row, column) in zip(forms, corners, strict=False)]
    return placed(parts, np.zeros(corners[-1]))


def identity(size: int, gain: float = 1.0) -> Form:
    return Form.static(gain * np.eye(size))


def polynomial(*coefficients: Array) -> Form:
    """D₀ + D₁ s + …"""
    return Form(
        Lft.constant(np.hstack([exact(D) for D in coefficients])), 0, coefficients[0].shape[1]
    )


def normalized(form: Form) -> Form:
    """With no derivative of u in the state equation, and none in y that has no effect."""
    n = form.states
    for k in range(form.degree if n else 0, 0, -1):
        if form.lft.part(slice(n), form.columns_of(k)).vanishes():
            continue
        # The new state is x − Bₖ times the derivative k − 1.
        net, (x,), u = start([n], form.inputs, form.degree)
        quiet = [0 * v for v in u]
        x = net.sum(x, form.respond(net, 0 * x, [*quiet[:k], u[k - 1], *quiet[k + 1 :]])[0])
        rate, y = form.respond(net, x, u[:k] + quiet[k:])[0], form.respond(net, x, u)[1]
        form = Form(net.finished(rate, y), n, form.inputs)
    while form.degree and form.feedthrough(form.degree).vanishes():
        form = Form(form.lft.part(slice(None), slice(-form.inputs)), n, form.inputs)
    return form


def quotient(pair: Form, origin: int = 0, unit: fmpq | int = 1) -> Form:
    """a · b⁻¹ for a system with the outputs [a; b], of which b is square and the higher in degree.

    With the input v of `pair` and w = (s − origin)/unit, the new states are v, wv, w²v, …, and the
    highest power is solved for.
    """
    n, m, degree = pair.states, pair.inputs, pair.degree
    net, (x, *lower), (given, highest) = start([n, *[m] * degree], m, 1)
    v = [*lower, highest]
    u = [
        np.sum([v[j] * (math.comb(k, j) * origin ** (k - j) * unit**j) for j in range(k + 1)], 0)
        if origin
        else v[k] * unit**k
        for k in range(degree + 1)
    ]
    rate, y = pair.respond(net, x, u)
    rates = [v[k] * origin + v[k + 1] * unit for k in range(degree)]
    lft = net.finished(rate, *rates, y[:-m], zero=net.sum(y[-m:], -given))
    return Form(lft, n + m * degree, m)


def feedback(forward: Form, back: Form, sign: float) -> Form:
    """forward · (I − sign · back · forward)⁻¹, with the states of each once."""
    p, m = forward.shape
    both = series(stacked(identity(p), series(identity(m, -sign), back)), forward)
    return quotient(placed([(both, 0, 0)], np.eye(p + m, m, -p)))


def minimal(form: Form) -> Form:
    """Without the states that a transfer matrix does not need: 1/s is reduced as an element is."""
    lft, n = form.lft, form.states
    if form.degree or not n:
        return form
    integrators = (Element("", 0.0, -1.0, 1.0),) * n
    rows = np.r_[n : lft.outputs, :n, lft.outputs : len(lft.matrix)]
    columns = np.r_[n : lft.inputs, :n, lft.inputs : lft.matrix.shape[1]]
    whole = Lft(lft.matrix[np.ix_(rows, columns)], *form.shape, integrators + lft.copies)
    small, (p, m) = whole.part(slice(None), slice(None)), form.shape
    n = small.copies.count(integrators[0])  # their empty name sorts them first
    rows = np.r_[p : p + n, :p, p + n : len(small.matrix)]
    columns = np.r_[m : m + n, :m, m + n : small.matrix.shape[1]]
    return Form(Lft(small.matrix[np.ix_(rows, columns)], n + p, n + m, small.copies[n:]), n, m)


def with_states_reversed(form: Form) -> Form:
    """A cascade's A is then block upper triangular, and LAPACK finds its poles block by block."""
    lft, n = form.lft, form.states
    rows, columns = (np.r_[np.arange(n)[::-1], n:size] for size in lft.matrix.shape)
    return replace(form, lft=replace(lft, matrix=lft.matrix[np.ix_(rows, columns)]))


def transposed(form: Form) -> Form:
    """G(s)ᵀ of a proper system whose elements are scalars."""
    lft = form.lft
    return Form(Lft(lft.matrix.T, lft.inputs, lft.outputs, lft.copies), form.states, form.outputs)


def with_shared_states(top: Form, bottom: Form) -> tuple[Form, Form | None]:
    """`stacked`, where states that both have and that obey the same equations are kept once.

    This takes L / (1 + L) as the closed loop that it means. Each pole of either is still there.
    The second result is the system of the shared states, if there are any.
    """
    pair = stacked(top, bottom)
    lft, n = pair.lft, pair.states
    if not (top.states and bottom.states) or any(c.rows * c.columns > 1 for c in lft.copies):
        return pair, None
    # Refine classes of equal signals: the states, and the copies of each scalar element.
    z, w = lft.channels()
    rows, columns = np.concatenate([np.arange(n), *z]), np.concatenate([np.arange(n), *w])
    labels = np.unique([""] * n + [copy.name for copy in lft.copies], return_inverse=True)[1]
    while True:
        members = eye(labels.max() + 1)[labels]
        drive = product(lft.matrix[np.ix_(rows, columns)], members)
        signature = np.column_stack([labels, drive, lft.matrix[rows, n : lft.inputs]])
        labels = np.unique([" ".join(map(str, row)) for row in signature], return_inverse=True)[1]
        if labels.max() + 1 == members.shape[1]:
            break
    first, second = labels[: top.states], labels[top.states : n]
    if len(set(first)) < len(first) or len(set(second)) < len(second):
        return pair, None  # a merger within one of them would hide a pole
    kept = np.sort(np.unique(labels[:n], return_index=True)[1])
    if len(kept) == n:
        return pair, None
    net, (x,), u = start([len(kept)], pair.inputs, pair.degree)
    rate, y = pair.respond(net, product(labels[:n, None] == labels[kept], x), u)
    shared = np.flatnonzero(np.isin(first, second))
    ports = np.r_[shared, n : n + pair.inputs]
    own = Form(lft.part(np.r_[shared, n], ports), len(shared), pair.inputs)
    return Form(net.finished(rate[kept], y), len(kept), pair.inputs), own
