"""The terms in s, s², ... of an improper model, as a passive one may have them.

A positive real model in continuous time may have one term Ls, with L Hermitian and positive
semidefinite; any other may have none. Such terms come from algebraic states, which are
derivatives of the input. So they are set by a change of C that leaves the proper part alone.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..linalg.arrays import EPS, Array, adjoint, frobenius
from ..linalg.pencil import standard_form
from ..linalg.realization import Realization
from ..models.intake import from_matrices
from ..models.model import Model
from ..passivity.poles import polynomial_fault
from ..results import Repair
from .convex.driver import convex_repair
from .request import Request, Terms, nearest_slope

# A sum x counts as zero if |x| ≤ _CANCELLED · (the size of its terms). That is a generous bound on
# the rounding of the short products that form it.
_CANCELLED = 64 * EPS
# Rank tolerance for the map from the input's derivatives to the states: σ ≤ _RANK_TOL · σ1 counts
# as zero. It lies well above the rounding of the pencil's reduction. Using a weaker direction would
# take a change of C that is 1e11 times larger than for the strongest.
_RANK_TOL = 1e-11


def improper_repair(request: Request) -> Repair:
    """`convex_repair`, from the least change that makes the terms in s admissible."""
    model = request.model
    is_faulty = bool(model.polynomial and polynomial_fault(model, request.kind))
    if not (is_faulty or (model.polynomial and request.has_finite_band)):
        return convex_repair(request)
    terms, slope = _terms(request), model.polynomial[0]
    request = replace(request, terms=terms)
    if is_faulty:
        slope = 0 * slope if terms.ports is None else nearest_slope(slope, terms.ports)
        request = request.with_slope(slope)
        if fault := request.model.polynomial and polynomial_fault(request.model, request.kind):
            raise ValueError(f"{fault}, and its algebraic equations let no change of C mend that")
    return convex_repair(request)


def _terms(request: Request) -> Terms:
    """The means to replace the model's polynomial part by a single term Ls.

    The states are x = (strictly proper response) + constant · u + Σ terms[k] · u⁽ᵏ⁺¹⁾. The left
    inverse `to_derivatives` reads the derivatives of u from the algebraic part of x. Multiples of
    its rows, added to C, therefore set the coefficients of s, s², ... They may also shift the
    constant term of G, which is then taken out of D.
    """
    model, (A, B, C, D) = request.model, request.model.given.matrices
    assert model.E is not None
    proper, terms = standard_form(Realization(A, B, np.eye(len(A)), np.zeros(B.shape)), model.E)
    constant, m = proper.D, B.shape[1]
    # Each term is scaled to a norm near 1, so that the rank does not depend on the unit of time.
    # Powers of two do that without rounding.
    sizes = np.repeat([frobenius(term) or 1.0 for term in terms], m)
    sizes = 2.0 ** np.round(np.log2(sizes))
    algebraic = np.eye(len(A)) - model.right @ model.to_core
    inverse = np.linalg.pinv(np.hstack(terms) / sizes, rcond=_RANK_TOL) / sizes[:, None]
    to_derivatives = inverse @ algebraic

    proper_C = C - np.hstack(model.polynomial) @ to_derivatives[: len(model.polynomial) * m]
    proper_C = np.where(np.abs(proper_C) <= _CANCELLED * np.abs(C), 0.0, proper_C)

    def model_with(slope: Array) -> Model:
        """The model with the same proper part, and slope · s as its polynomial part."""
        new, feedthrough = proper_C + slope @ to_derivatives[:m], D
        offset = (new - C) @ constant
        if frobenius(offset) > _CANCELLED * frobenius((np.abs(C) + np.abs(new)) @ np.abs(constant)):
            if "D" not in request.letters:
                raise ValueError("mending the term in s shifts the constant term; use perturb='CD'")
            feedthrough = D - offset
        return from_matrices(
            Realization(A, B, new, feedthrough), model.dt, model.E, form=model.form
        )

    may_have_slope = request.kind == "positive_real" and not model.discrete
    ports = scipy.linalg.orth(adjoint(terms[0]), _RANK_TOL) if may_have_slope else None
    return Terms(model, ports, model_with)
