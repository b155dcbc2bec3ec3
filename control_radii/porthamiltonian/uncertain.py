"""Port-Hamiltonian models whose matrices hold parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
from control.exception import ControlNotImplemented

from ..uncertain import expression
from ..uncertain.operators import first_uncertain
from ..uncertain.system import UncertainSystem
from ..uncertain.wiring import block
from .parts import symmetrized, validated

# The sign with which a matrix equals its transpose.
_SYMMETRY = {"J": -1, "R": 1, "S": 1, "N": -1, "Q": 1}


def uncertain_form(given: dict[str, Any], names: dict[str, Any]) -> UncertainSystem:
    """[ẋ; y] = [[J − R, G − K], [(G + K)ᵀ, S + N]] · [Q x; u], for the arguments of `ph`."""
    if names.pop("dt", 0):
        raise ControlNotImplemented(
            "J and R describe continuous time; leave dt out, and use .sample"
        )
    uncertain = {key: _matrix(x, key) for key, x in given.items() if first_uncertain(x) is not None}
    # A flat list was read as a row, which `validated` turns as it needs.
    values = {key: np.squeeze(x.nominal.D) for key, x in uncertain.items()}
    nominal = validated(*(given | values).values())._asdict()
    for key, matrix in uncertain.items():
        uncertain[key] = matrix if matrix.shape == nominal[key].shape else matrix.T
    J, R, G, K, S, N, Q = (uncertain.get(key) or block([x]) for key, x in nominal.items())
    n, m = G.shape
    whole = block([[J - R, G - K], [(G + K).T, S + N]]) * block([[Q, 0], [0, np.eye(m)]])
    system = UncertainSystem(expression.states(whole._node, n, m), whole._elements, 0)
    system.update_names(**names)
    return system


def _matrix(value: Any, name: str) -> UncertainSystem:
    """One uncertain argument, checked for its symmetry away from the nominal values.

    That is a check of the input at one random member. No bound rests on it: the model is whatever
    its formula says.
    """
    matrix = block(value)
    if not (matrix._node.is_static and all(element.is_real for element in matrix._elements)):
        raise TypeError(f"{name} must hold numbers and Parameters, not systems or Dynamics")
    if name in _SYMMETRY and matrix.noutputs == matrix.ninputs:
        symmetrized(matrix.samples(1, rng=0)[0].D, name, _SYMMETRY[name])
    return matrix
