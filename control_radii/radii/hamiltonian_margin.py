"""The real Frobenius distance to a Hamiltonian eigenvalue at a given distance from the axis."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from control.exception import ControlNotImplemented

from ..linalg.arrays import frobenius
from ..models.model import Model
from ..models.structure import Pattern
from ..optimizers.two_level import Space, TwoLevel
from ..passivity.constraints import HamiltonianApproach
from ..results import Radius
from ..results.outcomes import Outcome

# The witness Δ has an eigenvalue on the axis, where the gradient flow is undefined. So that starts
# from this multiple of Δ: Re λ grows like the square root of the step back, so 0.1% is enough.
_SHORT_OF_AXIS = 0.999
# Eigenvalues near the axis are almost double, so their rounding allows no finer tolerance.
_FINEST_TOL = 1e-10
# Each step costs an eigenvalue problem, so this bounds the time of a flow that stalls.
_MOST_STEPS = 150


def radius_short_of_axis(
    model: Model, kind: str, pattern: Pattern, radius: Radius, delta: float, tol: float
) -> Radius:
    """min ‖Δ‖_F such that the Hamiltonian matrix has an eigenvalue with |Re λ| = `delta`.

    The flow runs from the model itself and from the witness of the passivity `radius`. Its result
    is a local minimum, so nothing is proven below it.
    """
    if model.discrete or not model.core.is_real:
        raise ControlNotImplemented("hamiltonian_margin is for real models in continuous time")
    if not radius.value or not model.core.n:
        return radius
    constraints = HamiltonianApproach(model, pattern, kind, 0.0, delta)
    starts = [np.zeros(pattern.shape)]
    if radius.parameters is not None:
        starts = [_SHORT_OF_AXIS * radius.parameters, *starts]
    runs = [
        TwoLevel(constraints, Space(), max(tol, _FINEST_TOL), _MOST_STEPS).run(z) for z in starts
    ]
    z = min((z for z in runs if z is not None), key=frobenius, default=None)
    quantity = f"{radius.quantity} to a Hamiltonian margin of {delta:g}"
    # The eigenvalue reaches `delta` before the axis, so the passivity radius is no lower bound.
    if z is None or frobenius(z) >= radius.value:
        return replace(radius, lower=0.0, exact=False, quantity=quantity)
    found = constraints.eigenvalues(constraints.changed(z), 1)
    point = complex(found[0][0]) if found else complex(math.nan)
    change = pattern.apply(z)
    return replace(
        radius,
        value=frobenius(z),
        lower=0.0,
        upper=frobenius(z),
        exact=not z.any(),
        frequency=point.imag,
        point=point,
        perturbation=change,
        parameters=z,
        quantity=quantity,
        system=model.changed(change, "perturbed"),
        **Outcome.HAMILTONIAN_MARGIN.worded(delta=delta).fields,
    )
