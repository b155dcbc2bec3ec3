"""From the nodes of an expression to their LFTs, and to and from plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

from flint import fmpq, fmpq_poly

from ..exact.matrices import rational
from ..linalg.arrays import Array
from . import expression, formula
from . import form as forms
from .element import Element
from .expression import Node
from .form import Form
from .formula import Formula
from .lft import Lft
from .rational import SingularError, as_fractions, from_stored
from .terms import Term, Terms, matrix_of

# A node as plain data: its kind, shape, the indices of its operands in the list, and its own data.
Step = tuple[str, tuple[int, int], tuple[int, ...], Any]


def realized(root: Node) -> Formula:
    """The realization of a node. Each node caches its own, since expressions share their parts."""
    if root.realized is None:
        for node in root.walk(lambda node: node.realized is not None):
            node.realized = _realize(node, [realized(operand) for operand in node.operands])
    assert root.realized is not None
    return root.realized


def is_rounded(root: Node) -> bool:
    """Whether the LFT differs from the formula, as `reduction.rank_factors` lowered a rank."""
    return any(realized(node).is_rounded for node in root.walk())


def _realize(node: Node, operands: list[Formula]) -> Formula:
    """The realization of one node, from those of its operands."""
    match node.kind:
        case "constant":
            return _static(Lft.constant(node.data))
        case "element":
            return _static(Lft.of(node.data))
        case "lft":
            return _static(node.data)
        case "transfer":
            return _transfer(*node.data[:2], discrete=node.data[2])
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
            return formula.divide(operands[0], operands[1], discrete=node.data)
        case "power":
            return reduce(formula.multiply, operands * int(node.data))
        case "feedback":
            return Formula(_feedback(operands[0].form, operands[1].form, node.data))
        case "network":
            return Formula(_network([x.form for x in operands], node.data))
        case "transpose":
            return _static(forms.transposed(operands[0].form).lft)
        case "bilinear":
            return Formula(forms.bilinear(operands[0].form, *node.data))
        case "hold":
            return Formula(replace(operands[0].form, lft=node.data[0]))
        case "minimal":
            return Formula(_minimal(node.operands[0]))
    return operands[0]  # "derived"


def _static(lft: Lft) -> Formula:
    """The gain `lft`. A scalar is kept as a term, so that it can enter polynomials."""
    is_scalar = lft.outputs == lft.inputs == 1
    return formula.coefficient(lft) if is_scalar else Formula(Form.static(lft))


def _coefficient(value: Formula) -> Terms:
    """The terms of a static scalar."""
    return (value if value.terms is not None else formula.coefficient(value.form.lft)).terms or ()


def _transfer(num: Array, den: Array, *, discrete: bool) -> Formula:
    """num/den. An exactly common factor cancels; one that is common only to rounding stays."""
    top, bottom = (fmpq_poly([rational(c) for c in p[::-1].tolist()]) for p in (num, den))
    common = top.gcd(bottom)
    zero = (Term(fmpq(0)),)
    dividend, divisor = (
        Formula(terms=tuple(Term(c, power=k) for k, c in enumerate(p.coeffs()) if c) or zero)
        for p in (top // common, bottom // common)
    )
    return formula.divide(dividend, divisor, discrete=discrete)


def _blocks(base: Array, corners: Sequence[tuple[int, int]], parts: Sequence[Formula]) -> Form:
    """`base` plus the parts at their corners. Static scalars form one LFT, to share copies."""
    scalars: dict[tuple[int, int], Terms] = {}
    others = []
    for corner, part in zip(corners, parts, strict=True):
        if part.is_coefficient:
            scalars[corner] = _coefficient(part)
        else:
            others.append((part.form, *corner))
    together = [(Form.static(matrix_of(scalars, base.shape)), 0, 0)] if scalars else []
    return forms.block_sum(together + others, base)


def _feedback(forward: Form, back: Form, sign: float) -> Form:
    """`forms.feedback`, with an error that names the cause."""
    try:
        return forms.feedback(forward, back, sign)
    except SingularError:
        raise SingularError(
            "the nominal loop is ill-posed or improper: at infinite frequency, I + L is "
            "singular, or the closed loop grows without bound"
        ) from None


def _network(blocks: Sequence[Form], wiring: Array) -> Form:
    """`forms.network`, with an error that names the cause."""
    try:
        return forms.network(blocks, wiring)
    except SingularError:
        raise SingularError(
            "the nominal interconnection is ill-posed: an algebraic loop has no solution"
        ) from None


def _minimal(matrix: Node) -> Form:
    """The smaller of two reduced realizations of a "blocks" node of scalar transfer functions.

    Entries in controller form can share their poles down a column, and their transposes, in
    observer form, along a row.
    """
    base, corners = matrix.data
    entries = [(realized(x).form, i, j) for x, (i, j) in zip(matrix.operands, corners, strict=True)]
    transposes = [(form if form.degree else forms.transposed(form), i, j) for form, i, j in entries]
    candidates = (forms.minimal(forms.block_sum(parts, base)) for parts in (entries, transposes))
    return min(candidates, key=lambda form: (form.states, len(form.lft.copies)))


def of_form(form: Form) -> Node:
    """The node of a system of which only the LFT is known."""
    lft = form.lft
    block = Node("lft", (lft.outputs, lft.inputs), data=lft)
    return expression.states(block, form.states, form.inputs)


def _stored(lft: Lft) -> tuple[Array, list[str]]:
    """The matrix of an LFT and the names of its copies, as plain data."""
    return as_fractions(lft.matrix), [copy.name for copy in lft.copies]


def to_steps(root: Node) -> list[Step]:
    """The expression as plain data, with its result last. This is a file format.

    A quotient whose two sides share states gets their system as a third operand. The LFT of a hold
    becomes its matrix, the names of its copies, and its numbers of outputs and inputs.
    """
    steps: list[Step] = []
    indices: dict[Node, int] = {}

    def record(top: Node) -> int:
        """Append the steps of `top` that are not yet there, and return its index."""
        for node in top.walk(indices.__contains__):
            operands, data = tuple(indices[operand] for operand in node.operands), node.data
            if node.kind == "element":
                data = data.name
            elif node.kind == "lft":
                data = _stored(data)
            elif node.kind == "hold":
                data = (*_stored(data[0]), data[0].outputs, data[0].inputs, *data[1:])
            elif node.kind == "quotient" and (shared := realized(node).shared):
                operands += (record(of_form(shared)),)
            indices[node] = len(steps)
            steps.append((node.kind, node.shape, operands, data))
        return indices[top]

    record(root)
    return steps


def from_steps(steps: Sequence[Step], elements: Mapping[str, Element]) -> Node:
    """Undo `to_steps`, given the elements by name."""
    nodes: list[Node] = []
    for kind, shape, indices, data in steps:
        operands = tuple(nodes[k] for k in (indices[:2] if kind == "quotient" else indices))
        if kind == "element":
            nodes.append(expression.element(elements[data]))
        elif kind == "lft":
            copies = tuple(elements[name] for name in data[1])
            nodes.append(Node(kind, shape, data=Lft(from_stored(data[0]), *shape, copies)))
        elif kind == "hold":
            lft = Lft(from_stored(data[0]), data[2], data[3], tuple(elements[x] for x in data[1]))
            nodes.append(Node(kind, shape, operands, (lft, *data[4:])))
        elif kind == "transfer":
            nodes.append(expression.transfer(*data[:2], discrete=data[2]))
        elif kind == "polynomial":
            nodes.append(expression.polynomial(operands))
        elif kind == "states":
            nodes.append(expression.states(operands[0], *data))
        else:
            nodes.append(Node(kind, shape, operands, data))
    return nodes[-1]
