"""What rounding the user's own data can do, beyond what it does in well-conditioned states."""

from __future__ import annotations

import contextlib

import numpy as np

from ..engine.response import Response
from ..linalg.arrays import EPS, Array, adjoint, frobenius
from ..linalg.spectrum import entry_error
from ..models.model import Model
from .allowance import ROUNDING_FACTOR

# Up to this, the estimate of a model's fragility is no more than its own scatter.
_STURDY = 10.0
_MOST_FACTORIZATIONS = 10


def data_condition_number(model: Model) -> float:
    """How much more a rounding of the data moves the model than one of its poles would."""
    return model.condition_number if model.condition_number > _STURDY else 1.0


def ill_conditioning_note(model: Model) -> str:
    """The end of a reason, for a defect that is real but may well not be meant."""
    form = "coefficients" if model.form == "transfer" else "matrices"
    return (
        f"; that holds for the {form} as given, but they are so ill conditioned that their "
        "rounding may be the cause. Build the model from zeros and poles, or as a series of "
        "low-order StateSpace sections, and sample it as a StateSpace"
    )


def response_effects(model: Model, omega: Array, gain: Array) -> Array:
    """By how much a few units in the last place of the data can move G, whose size is `gain`."""
    points, poles = model.boundary.points(omega), model.core.spectrum.poles
    effect = np.zeros(len(omega))
    if data_condition_number(model) > 1:
        finite = np.isfinite(points)
        distance = np.maximum(np.abs(points[finite, None] - poles), 1e-300)
        with np.errstate(over="ignore"):  # at a pole itself the effect is the whole gain
            effect[finite] = (1 + np.abs(poles) / distance).max(axis=1, initial=1.0)
            effect *= EPS * data_condition_number(model) * gain
        effect = np.minimum(effect, gain)
    if model.polynomial:
        # The constant is what dividing by the denominator leaves of the coefficient of λ.
        reach = np.minimum(np.abs(points), np.abs(poles).sum())
        effect += EPS * frobenius(model.polynomial[0]) * reach
    if model.E is not None:
        # A singular E has algebraic states, which only the user's own pencil shows.
        far = 10j * Response(model.core, model.boundary).pole_range[1]
        points, sampled = np.where(np.isfinite(points), points, far), np.zeros(len(omega))
        # Each point costs a factorization, so many points share those of a few.
        chosen = np.unique(np.linspace(0, len(omega) - 1, _MOST_FACTORIZATIONS).round().astype(int))
        for k in chosen:
            with contextlib.suppress(np.linalg.LinAlgError):  # a lossless pole
                sampled[k] = _pencil_effect(model, model.E, complex(points[k]))
        effect += sampled[chosen[np.abs(np.arange(len(omega))[:, None] - chosen).argmin(axis=1)]]
    return ROUNDING_FACTOR * effect


def _pencil_effect(model: Model, E: Array, point: complex) -> float:
    A, B, C, D = model.given.matrices
    pencil = point * E - A
    x, y = (
        np.linalg.norm(np.linalg.solve(M, ports), axis=1)
        for M, ports in ((pencil, B), (adjoint(pencil), adjoint(C)))
    )
    size = y @ ((np.abs(point * E) + np.abs(A)) @ x + np.linalg.norm(B, axis=1))
    return float(EPS * (size + np.linalg.norm(C, axis=0) @ x + np.linalg.norm(D)))


def pole_effects(model: Model, scales: Array) -> Array:
    """By how much a few units in the last place of the data can move each pole."""
    spectrum = model.core.spectrum
    effect = EPS * np.maximum(np.abs(spectrum.poles), scales) * data_condition_number(model)
    effect *= data_condition_number(model) > 1
    if model.E is not None and spectrum.is_modal:
        y = np.abs(spectrum.modes.left @ model.left).T
        x = np.abs(model.right @ spectrum.modes.right)
        moved = entry_error(model.given.A) @ x + entry_error(model.E) @ x * np.abs(spectrum.poles)
        effect += (y * moved).sum(axis=0)
    return np.asarray(ROUNDING_FACTOR * effect)
