"""From the nodes of an expression to their LFTs, and to and from plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

from flint import fmpq, fmpq_poly

from ..linalg.arrays import Array
from . import expression, formula
from . import form as forms
from .element import Element
from .expression import Node
from .form import Form
from .formula import Formula
from .lft import Lft
from .rational import SingularError, as_fractions, from_stored, rational
from .terms import Term, Terms, matrix_of

# A node as plain data: its kind, shape, the places of its operands in the list, and its own data.
Step = tuple[str, tuple[int, int], tuple[int, ...], Any]


def realized(root: Node) -> Formula:
    """The realization. Each node keeps its own, since expressions share their parts."""
    if root.realized is None:
        for node in root.walk(lambda node: node.realized is not None):
            node.realized = _realize(node, [realized(operand) for operand in node.operands])
    assert root.realized is not None
    return root.realized


def is_rounded(root: Node) -> bool:
    """Whether the LFT differs from the formula, by `reduction.RANK_ROUNDING` of some entries."""
    return any(realized(node).is_rounded for node in root.walk())


def _realize(node: Node, operands: list[Formula]) -> Formula:
    match node.kind:
        case "constant":
            return _static(Lft.constant(node.data))
        case "element":
            return _static(Lft.of(node.data))
        case "lft":
            return _static(node.data)
        case "transfer":
            return _transfer(*node.data)
        case "polynomial":
            powers = enumerate(operands[::-1])
            terms = [term._replace(power=k) for k, x in powers for term in _coefficient(x)]
            return Formula(terms=tuple(terms))
        case "states":
            return Formula(Form(operands[0].form.lft, *node.data))
        case "blocks":
            return Formula(_blocks(node.data[0], node.data[1], operands))
        case "sum":
            return formula.add(*operands)
        case "product":
            return formula.multiply(*operands)
        case "quotient":
            return formula.divide(operands[0], operands[1], node.data)
        case "power":
            return reduce(formula.multiply, operands * int(node.data))
        case "feedback":
            return Formula(_feedback(operands[0].form, operands[1].form, node.data))
        case "minimal":
            return Formula(_minimal(node.operands[0]))
    return operands[0]


def _static(lft: Lft) -> Formula:
    is_scalar = lft.outputs == lft.inputs == 1
    return formula.coefficient(lft) if is_scalar else Formula(Form.static(lft))


def _coefficient(value: Formula) -> Terms:
    return (value if value.terms is not None else formula.coefficient(value.form.lft)).terms or ()


def _transfer(num: Array, den: Array, discrete: bool) -> Formula:
    """A factor that is exactly common cancels. One that cancels to rounding is still there."""
    top, bottom = (fmpq_poly([rational(c) for c in p[::-1].tolist()]) for p in (num, den))
    common = top.gcd(bottom)
    dividend, divisor = (
        Formula(terms=tuple(Term(c, (), k) for k, c in enumerate(p.coeffs()) if c) or _ZERO)
        for p in (top // common, bottom // common)
    )
    return formula.divide(dividend, divisor, discrete)


_ZERO = (Term(fmpq(0)),)


def _blocks(base: Array, corners: Sequence[tuple[int, int]], parts: Sequence[Formula]) -> Form:
    scalars: dict[tuple[int, int], Terms] = {}
    others = []
    for corner, part in zip(corners, parts, strict=True):
        if part.is_coefficient:
            scalars[corner] = _coefficient(part)
        else:
            others.append((part.form, *corner))
    together = [(Form.static(matrix_of(scalars, base.shape)), 0, 0)] if scalars else []
    return forms.placed(together + others, base)


def _feedback(forward: Form, back: Form, sign: float) -> Form:
    try:
        return forms.feedback(forward, back, sign)
    except SingularError:
        raise SingularError(
            "the nominal loop is ill-posed or improper: at infinite frequency, I + L is "
            "singular, or the closed loop grows without bound"
        ) from None


def _minimal(matrix: Node) -> Form:
    """Controller forms share their poles down a column, and their transposes along a row."""
    base, corners = matrix.data
    entries = [(realized(x).form, i, j) for x, (i, j) in zip(matrix.operands, corners, strict=True)]
    mirrored = [(form if form.degree else forms.transposed(form), i, j) for form, i, j in entries]
    candidates = (forms.minimal(forms.placed(parts, base)) for parts in (entries, mirrored))
    return min(candidates, key=lambda form: (form.states, len(form.lft.copies)))


def of_form(form: Form) -> Node:
    """The node of a system of which only the LFT is known."""
    lft = form.lft
    block = Node("lft", (lft.outputs, lft.inputs), data=lft)
    return expression.states(block, form.states, form.inputs)


def steps_of(root: Node) -> list[Step]:
    """The expression as plain data, with its result last. This is a file format.

    A quotient whose two sides share states gets their system as a third operand.
    """
    steps: list[Step] = []
    places: dict[Node, int] = {}

    def record(top: Node) -> int:
        for node in top.walk(places.__contains__):
            operands, data = tuple(places[operand] for operand in node.operands), node.data
            if node.kind == "element":
                data = data.name
            elif node.kind == "lft":
                data = as_fractions(data.matrix), [copy.name for copy in data.copies]
            elif node.kind == "quotient" and (shared := realized(node).shared):
                operands += (record(of_form(shared)),)
            places[node] = len(steps)
            steps.append((node.kind, node.shape, operands, data))
        return places[top]

    record(root)
    return steps


def from_steps(steps: Sequence[Step], elements: Mapping[str, Element]) -> Node:
    """Undo `steps_of`."""
    nodes: list[Node] = []
    for kind, shape, places, data in steps:
        operands = tuple(nodes[k] for k in (places[:2] if kind == "quotient" else places))
        if kind == "element":
            nodes.append(expression.element(elements[data]))
        elif kind == "lft":
            copies = tuple(elements[name] for name in data[1])
            nodes.append(Node(kind, shape, data=Lft(from_stored(data[0]), *shape, copies)))
        elif kind == "transfer":
            nodes.append(expression.transfer(*data))
        elif kind == "polynomial":
            nodes.append(expression.polynomial(operands))
        elif kind == "states":
            nodes.append(expression.states(operands[0], *data))
        else:
            nodes.append(Node(kind, shape, operands, data))
    return nodes[-1]
