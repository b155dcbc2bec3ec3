"""What rounding the user's own data can do, beyond what it does in well-conditioned states."""

from __future__ import annotations

import contextlib

import numpy as np

from ..engine.response import Response
from ..linalg.arrays import EPS, Array, adjoint, frobenius
from ..linalg.spectrum import entry_error
from ..models.model import Model
from .allowance import ROUNDING_FACTOR

# A condition number κ ≤ _WELL_CONDITIONED counts as 1. It is only an estimate, and
# `ROUNDING_FACTOR` covers a factor of this size already.
_WELL_CONDITIONED = 10.0
# The effect on a descriptor model costs dense solves at each frequency. It is computed at this
# number of them at most, and each of the others takes that of its nearest neighbour in the list.
_MOST_FACTORIZATIONS = 10


def data_condition_number(model: Model) -> float:
    """κ: how much more rounding the data moves the model than rounding its poles would."""
    return model.condition_number if model.condition_number > _WELL_CONDITIONED else 1.0


def ill_conditioning_note(model: Model) -> str:
    """The end of a reason, for a defect that is real but may well not be meant."""
    form = "coefficients" if model.form == "transfer" else "matrices"
    return (
        f"; that holds for the {form} as given, but they are so ill conditioned that their "
        "rounding may be the cause. Build the model from zeros and poles, or as a series of "
        "low-order StateSpace sections, and sample it as a StateSpace"
    )


def response_effects(model: Model, omega: Array, gain: Array) -> Array:
    """By how much a few units in the last place of the data can move G, whose size is `gain`.

    This is `ROUNDING_FACTOR` times the sum of those terms that apply:

        ill-conditioned data:      gain · min(1, ε κ max(1 + |p|/|λ − p|)), and 0 at λ = ∞
        a polynomial part M₁λ:     ε ‖M₁‖ min(|λ|, Σ|p|)
        a descriptor model:        `_pencil_effect`
    """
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
        # Polynomial division puts M₁ · Σp into the constant term of G, with the rounding of M₁.
        rate = np.minimum(np.abs(points), np.abs(poles).sum())
        effect += EPS * frobenius(model.polynomial[0]) * rate
    if model.E is not None:
        # A singular E has algebraic states, which only the user's own pencil shows. A point a
        # decade past the fastest pole stands in for ∞.
        far = 10j * Response(model.core, model.boundary).pole_range[1]
        points, sampled = np.where(np.isfinite(points), points, far), np.zeros(len(omega))
        chosen = np.unique(np.linspace(0, len(omega) - 1, _MOST_FACTORIZATIONS).round().astype(int))
        for k in chosen:
            with contextlib.suppress(np.linalg.LinAlgError):  # a lossless pole
                sampled[k] = _pencil_effect(model, model.E, complex(points[k]))
        effect += sampled[chosen[np.abs(np.arange(len(omega))[:, None] - chosen).argmin(axis=1)]]
    return ROUNDING_FACTOR * effect


def _pencil_effect(model: Model, E: Array, point: complex) -> float:
    """The first-order effect on G of a relative change ε of each entry of the user's matrices.

    With x and y the row norms of (λE − A)⁻¹B and (λE − A)⁻*C*, and b and c those of B and C*, it is

        ε (yᵀ(|λE| + |A|)x + yᵀb + cᵀx + ‖D‖).
    """
    A, B, C, D = model.given.matrices
    pencil = point * E - A
    x = np.linalg.norm(np.linalg.solve(pencil, B), axis=1)
    y = np.linalg.norm(np.linalg.solve(adjoint(pencil), adjoint(C)), axis=1)
    size = y @ ((np.abs(point * E) + np.abs(A)) @ x + np.linalg.norm(B, axis=1))
    return float(EPS * (size + np.linalg.norm(C, axis=0) @ x + np.linalg.norm(D)))


def pole_effects(model: Model, scales: Array) -> Array:
    """By how much a few units in the last place of the data can move each pole p.

    This is `ROUNDING_FACTOR` times ε κ max(|p|, scale) if the data are ill conditioned. A
    descriptor model adds |y|ᵀ(δA + |p| δE)|x|, with the eigenvectors x and y of its pencil and the
    rounding errors δA and δE of its entries. `scales` come from `pole_scales`.
    """
    spectrum = model.core.spectrum
    effect = EPS * np.maximum(np.abs(spectrum.poles), scales) * data_condition_number(model)
    effect *= data_condition_number(model) > 1
    if model.E is not None and spectrum.is_modal:
        y = np.abs(spectrum.modes.left @ model.left).T
        x = np.abs(model.right @ spectrum.modes.right)
        moved = entry_error(model.given.A) @ x + entry_error(model.E) @ x * np.abs(spectrum.poles)
        effect += (y * moved).sum(axis=0)
    return np.asarray(ROUNDING_FACTOR * effect)
