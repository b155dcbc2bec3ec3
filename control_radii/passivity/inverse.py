"""The inverse of a model, whose poles are the zeros that the passivity indices depend on."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..linalg.arrays import Array, frobenius, power_of_two
from ..linalg.conditioning import conditioned
from ..linalg.precise import Pencil
from ..linalg.realization import Realization
from ..models.intake import from_matrices
from ..models.model import Model


def inverse_of(model: Model, offset: float) -> Model | None:
    """(G + offset · I)⁻¹; None if there is none.

    The states of `core` are chosen so that rounding barely moves its poles, but it may still move
    its zeros. So the inverse is formed from the exact data wherever these are at hand.
    """
    D = model.core.D + offset * np.eye(model.core.inputs)
    if model.polynomial or not _is_invertible(D):
        inverse = _through_pencil(model, model.core.with_ports(model.core.B, model.core.C, D))
    else:
        pencil = replace(model.data or Pencil.of(model.core), D=D).inverted()
        # Its entries are exact, but they move with the rounding of the data, and of D. Any positive
        # `rounding` marks them as computed; 1e-32, about ε², adds no error of its own.
        pencil = replace(pencil, rounding=max(pencil.rounding, 1e-32))
        core, left, right, plain = conditioned(pencil, model.boundary)
        inverse = Model(core, core, left, right, plain, model.dt)
    if inverse is not None and model.condition_number > inverse.condition_number:
        # The inverse inherits the condition number of the data.
        return replace(inverse, plain=model.plain)
    return inverse


def _is_invertible(D: Array) -> bool:
    """Whether cond(D) < 1e8, about 1/√ε, once its rows and columns are scaled to unit size."""
    if not (D.any(axis=0).all() and D.any(axis=1).all()):
        return False
    unit = D / np.abs(D).max(axis=1, keepdims=True)
    return bool(np.linalg.cond(unit / np.abs(unit).max(axis=0)) < 1e8)


def _through_pencil(model: Model, system: Realization) -> Model | None:
    """The inverse as a descriptor model, which needs no D⁻¹; None if its pencil is singular.

    `system` is the proper part. The input u becomes a state and the output, and Gu = v becomes an
    algebraic equation with the new input v:

        λ [I 0] [x]  =  [A B] [x] − [0] v
          [0 0] [u]     [C D] [u]   [I]
    """
    A, B, C, D = system.matrices
    E, m, polynomial = np.eye(system.n), system.inputs, model.polynomial
    if polynomial:
        # The polynomial part needs the states u, λu/rate, λ²u/rate², ... At |λ| = rate its highest
        # term overtakes the proper part, D + CB/λ.
        count, top = len(polynomial) + 1, frobenius(polynomial[-1])
        sizes = frobenius(D), frobenius(C @ B)
        rate = max((size / top) ** (1 / (count - 1 + k)) for k, size in enumerate(sizes))
        rate = float(power_of_two(rate or frobenius(A)))
        A = scipy.linalg.block_diag(A, rate * np.eye(count * m))
        E = scipy.linalg.block_diag(E, np.eye(count * m, k=-m))
        B = np.vstack([B, -rate * np.eye(count * m, m)])
        C = np.hstack([C, 0 * D, *(M * rate**k for k, M in enumerate(polynomial, start=1))])
    ports = np.eye(len(A) + m)[len(A) :]
    given = Realization(np.block([[A, B], [C, D]]), -ports.T, ports, np.zeros((m, m)))
    try:
        return from_matrices(given, model.dt, scipy.linalg.block_diag(E, np.zeros((m, m))))
    except ValueError:
        return None
