"""The claims of the radii of models without uncertain elements, other than the stability radius.

Their perturbations are checked, which proves the upper bounds. Most lower bounds have no exact
test. Each function in `_CHECKS` returns the claims of the public function that it is named after.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from flint import fmpq, fmpq_mat

from ...results import Radius
from ...results.proof import Claim, Proof, claim
from ..interpolation import determinant
from ..matrices import Array, exact_matrix, has_complex, is_semidefinite, rational
from ..model import ExactModel, Record, float_matrices, require_small
from ..passivity import is_passive, is_strictly_passive
from ..popov import gain_at_most, gain_form, is_definite_on_axis
from ..stability import holds_in
from ..transfer import Boundary, Transfer
from .common import (
    SLACK,
    SLACK_NOTE,
    UNKNOWN_REGION,
    array_norm_at_most,
    finite_array,
    is_known,
    least_failing_excess,
    matrix_record,
    norm_claim,
    order_claims,
    radius_scope,
    realization_scope,
    tolerance_of,
)
from .form import storage_form
from .passivity import not_strict_claim

# The note of an unchecked claim.
_NO_TEST = "there is no exact test for it"
# Takes the place of the claims about a perturbation that is absent, not finite, or misshapen.
_MISSING = claim("there is a perturbation of the right shape", False)
# A performance radius of 0 passes if the nominal gain is at least level · (1 − _LEVEL_SLACK). The
# gain was compared in floats, and a frequency response is less accurate than a norm.
_LEVEL_SLACK = 100 * SLACK


def prove(radius: Radius, problem: Record) -> Proof:
    """The claims on the order of the bracket and, if it is in order, those of its function."""
    name = problem["function"]
    claims = order_claims(radius, tolerance_of(problem))
    if 0 <= radius.lower <= radius.value <= radius.upper:
        claims += _CHECKS[name](radius, problem)
    scope = radius_scope(radius, realization_scope(problem))
    return Proof(subject=name.replace("_", " "), claims=tuple(claims), scope=scope)


def _lower_claim(radius: Radius, *, has_property: bool) -> Claim:
    """The lower bound: proven if 0, else refuted if the nominal model fails, else unchecked."""
    statement = f"the radius is at least {float(radius.lower)!r}"
    if not (radius.lower and has_property):
        return claim(statement, not radius.lower)
    return claim(statement, None, _NO_TEST)


def _failure_claim(
    radius: Radius, problem: Record, what: str, fails: Callable[[fmpq], bool]
) -> Claim:
    """That the perturbation, scaled to just above the norm `upper`, does `what`.

    fails(factor) says whether factor · Δ does it.
    """
    to_upper = rational(radius.upper) / rational(radius.value) if radius.upper < math.inf else 1
    excess = least_failing_excess(lambda factor: fails(factor * to_upper), tolerance_of(problem))
    note = "" if excess is None else f"at the size of upper, times 1 + {excess:g}"
    return claim(f"it {what}", excess is not None, note)


def _no_margin_claim(problem: Record, kind: str) -> Claim:
    """That a passivity radius of 0 is right: the model is not strictly passive."""
    # About the model as given: the realization of an improper one lacks its polynomial part.
    model = ExactModel.of(problem["model"])
    return not_strict_claim("the model has no margin to begin with", model, kind, 0.0)


def _block_shape(record: Record) -> tuple[int, int]:
    """The shape of [[A, B], [C, D]]."""
    A, _, _, D, _ = float_matrices(record)
    return len(A) + D.shape[0], len(A) + D.shape[1]


def _passivity_radius(radius: Radius, problem: Record) -> list[Claim]:
    """The perturbation has its structure and norm, and ends passivity, or strict passivity."""
    options, record = problem["options"], matrix_record(problem)
    kind = options["kind"]
    if radius.upper == 0:
        return [_no_margin_claim(problem, kind)]
    has_property = not radius.lower or is_passive(ExactModel.of(record), kind)
    claims = [_lower_claim(radius, has_property=has_property)]
    if radius.value == math.inf:
        return claims
    delta = finite_array(radius.perturbation, _block_shape(record))
    if delta is None:
        return [*claims, _MISSING]
    perturb = options["perturb"]
    # `measured` is what has the norm `value`: under a linear structure, its parameters.
    if (support := _support(perturb, record)) is None:
        claims.append(claim("the perturbation has the given structure", None, _NO_TEST))
        measured = finite_array(radius.parameters)
    else:
        claims.append(claim("only entries that may change do", not delta[~support].any()))
        measured = delta
    norm = options["norm"]
    claims.append(_MISSING if measured is None else norm_claim(radius, problem, [measured], norm))
    if options.get("hamiltonian_margin") is not None:
        return [*claims, claim("it reaches the Hamiltonian margin", None, _NO_TEST)]
    model = ExactModel.of(record, as_complex=has_complex(delta))
    change = exact_matrix(delta, as_complex=model.is_complex)
    # The property that the nominal model has is the one that must be lost.
    test = is_strictly_passive if is_strictly_passive(model, kind) else is_passive

    def fails(factor: fmpq) -> bool:
        changed = model.matrices.plus(change * factor)
        return not test(ExactModel(changed, model.discrete, model.is_complex), kind)

    return [*claims, _failure_claim(radius, problem, "uses up the margin of passivity", fails)]


def _support(perturb: object, record: Record) -> Array | None:
    """Which entries of [[A, B], [C, D]] may change; None for a linear structure."""
    if isinstance(perturb, dict) or (isinstance(perturb, str) and perturb == "structure"):
        return None
    if not isinstance(perturb, str):
        return np.asarray(perturb, dtype=bool)
    matrices = zip("ABCD", float_matrices(record)[:4], strict=True)
    A, B, C, D = (np.full(M.shape, name in perturb.upper()) for name, M in matrices)
    return np.block([[A, B], [C, D]])


def _closed_loop(model: ExactModel, delta: Array, factor: fmpq) -> Transfer | None:
    """The performance channel under u = factor · Δy, mapped to the imaginary axis.

    It is None unless the model is stable, and the loop is well-posed and stable.
    """
    is_complex = model.is_complex or has_complex(delta)
    G = model.G.doubled() if is_complex and not model.is_complex else model.G
    closed = G.closed_if_well_posed(exact_matrix(delta, as_complex=is_complex) * factor)
    if closed is None or not (model.is_stable() and model.boundary.encloses(closed.den)):
        return None
    return closed.mapped_to_axis(model.boundary)


def _performance_radius(radius: Radius, problem: Record) -> list[Claim]:
    """The perturbation has its norm, and destabilizes the loop or lifts its gain to the level."""
    options, model = problem["options"], ExactModel.of(problem["model"])
    shape, level = (options["nu"], options["ny"]), rational(options["level"])

    def fails(delta: Array, factor: fmpq, bound: fmpq = level) -> bool:
        """Whether the loop under factor · Δ is not stable, or has a gain of `bound` or more."""
        closed = _closed_loop(model, delta, factor)
        return closed is None or not is_definite_on_axis(gain_form(closed, bound**2))

    if radius.upper == 0:
        holds = fails(np.zeros(shape), fmpq(0), level * (1 - rational(_LEVEL_SLACK)))
        return [claim("the model has no margin to begin with", holds, f"to {_LEVEL_SLACK:g}")]
    claims = [_lower_claim(radius, has_property=not fails(np.zeros(shape), fmpq(0)))]
    if radius.value == math.inf:
        return claims
    if (delta := finite_array(radius.perturbation, shape)) is None:
        return [*claims, _MISSING]
    what = "destabilizes the loop or lifts its gain to the level"
    failure = _failure_claim(radius, problem, what, lambda factor: fails(delta, factor))
    return [*claims, norm_claim(radius, problem, [delta]), failure]


def _worst_case_gain(radius: Radius, problem: Record) -> list[Claim]:
    """The perturbation is admissible and attains `value`; a finite `upper` stays unchecked."""
    options, model, tol = problem["options"], ExactModel.of(problem["model"]), tolerance_of(problem)
    if (delta := finite_array(radius.perturbation, (options["nu"], options["ny"]))) is None:
        return [_MISSING]
    fits = array_norm_at_most(delta, 2, rational(options["size"]) * (1 + rational(SLACK)))
    fits = fits and not (options["field"] == "real" and has_complex(delta))
    claims = [claim("the perturbation is admissible", fits, SLACK_NOTE)]
    if radius.value == math.inf:
        excess = least_failing_excess(lambda f: _closed_loop(model, delta, f) is None, tol)
        note = "" if excess is None else f"times 1 + {excess:g}"
        return [*claims, claim("the loop is not stable under it", excess is not None, note)]
    closed, value = _closed_loop(model, delta, fmpq(1)), rational(radius.value)
    attains = (
        closed is not None
        and gain_at_most(closed, value * (1 + rational(tol)))
        and not (value and gain_at_most(closed, value * (1 - rational(tol))))
    )
    claims.append(claim(f"the gain under it is {radius.value:.10g}", attains, f"to {tol:g}"))
    statement = f"no admissible perturbation gives more than {float(radius.upper)!r}"
    return claims if radius.upper == math.inf else [*claims, claim(statement, None, _NO_TEST)]


def _polynomial_radius(radius: Radius, problem: Record) -> list[Claim]:
    """The perturbation has its norm, and moves a root of det P(λ) out of the region."""
    options, record = problem["options"], problem["model"]
    given, region = np.asarray(record["coeffs"]), options.get("region")
    if not is_known(region):
        return [UNKNOWN_REGION]
    delta = finite_array(radius.perturbation, given.shape)
    is_complex = has_complex(given, delta)
    order = (len(given) - 1) * len(np.atleast_2d(given[0])) * (1 + is_complex)
    require_small(order, 1)
    nominal = [exact_matrix(M, as_complex=is_complex) for M in given]

    def is_stable(coefficients: list[fmpq_mat]) -> bool:
        # Where the leading coefficient passes through singular, a root passes through infinity.
        if coefficients[0].det() * nominal[0].det() <= 0:
            return False
        roots, discrete = determinant(coefficients).numer(), bool(record["dt"])
        return holds_in(region, lambda part: part.encloses(roots), discrete=discrete) is not False

    if radius.upper == 0:
        return [claim("the polynomial is not stable, so the radius is 0", not is_stable(nominal))]
    claims = [_lower_claim(radius, has_property=is_stable(nominal))]
    if radius.value == math.inf:
        return claims
    if delta is None or (measured := finite_array(radius.parameters)) is None:
        return [*claims, _MISSING]
    change = [exact_matrix(M, as_complex=is_complex) for M in delta]

    def fails(factor: fmpq) -> bool:
        return not is_stable([M + step * factor for M, step in zip(nominal, change, strict=True)])

    blocks = list(measured) if options["structure"] == "diagonal" else [measured]
    if all(options.get(name) is None for name in ("weights", "left", "right")):
        stack = [np.atleast_2d(M) for M in delta]
        layouts = {"row": [np.hstack(stack)], "column": [np.vstack(stack)], "diagonal": stack}
        blocks = layouts[options["structure"]]
    else:
        claims.append(claim("the perturbation has the given structure", None, _NO_TEST))
    claims.append(norm_claim(radius, problem, blocks, options["norm"]))
    return [*claims, _failure_claim(radius, problem, "moves a root out of the region", fails)]


def _storage_radius(radius: Radius, problem: Record) -> list[Claim]:
    """The perturbation has its norm, and the KYP matrix W of X is no longer definite under it."""
    record, X = matrix_record(problem), np.asarray(problem["options"]["X"])
    if (delta := finite_array(radius.perturbation, _block_shape(record))) is None:
        return [_MISSING]
    model = ExactModel.of(record, as_complex=has_complex(delta, X))
    system, change = model.matrices, exact_matrix(delta, as_complex=model.is_complex)
    storage = exact_matrix(X, as_complex=model.is_complex)
    weight = storage * system.mass.inv()

    def fails(factor: fmpq) -> bool:
        moved = system.plus(change * factor)
        matrices = weight * moved.A, weight * moved.B, moved.C, moved.D
        W = storage_form(storage, *matrices, discrete=model.discrete)
        return not is_semidefinite(W, strict=True)

    if radius.upper == 0:
        # A factorization in floats cannot tell a barely definite W from a singular one, so a
        # definite W does not refute the result.
        holds, reason = fails(fmpq(0)), "W is definite, perhaps only by rounding"
        return [claim("X does not prove strict passivity", holds or None, "" if holds else reason)]
    lower = _lower_claim(radius, has_property=not fails(fmpq(0)))
    failure = _failure_claim(radius, problem, "makes W lose definiteness", fails)
    return [lower, norm_claim(radius, problem, [delta]), failure]


def _max_passivity_radius(radius: Radius, problem: Record) -> list[Claim]:
    """The radius is the greatest ξ for which G(s − ξ) − ξI, or G((1 − ξ)z) − ξI, is passive."""
    if radius.upper == 0:
        return [_no_margin_claim(problem, "positive_real")]
    model = ExactModel.of(matrix_record(problem))
    if radius.upper == math.inf:
        return [claim("the radius is infinite", False)]

    def is_passive_at(shift: fmpq) -> bool:
        """Whether the model is passive for ξ = `shift`."""
        edge = Boundary.half_plane(shift)
        if model.discrete and model.G.den.degree():
            if shift >= 1:
                return False
            edge = Boundary.disc(1 - shift, fmpq(0))
        G = model.G.mapped_to_axis(edge).affine(fmpq(1), -shift)
        return is_passive(ExactModel(G, is_complex=model.is_complex))

    holds: bool | None = not radius.lower or is_passive_at(rational(radius.lower))
    note = ""
    if not holds and np.shape(radius.perturbation) != _block_shape(matrix_record(problem)):
        holds, note = None, "it is about the model without its nearly hidden states"
    upper, tol = rational(radius.upper), tolerance_of(problem)
    excess = least_failing_excess(lambda factor: not is_passive_at(upper * factor), tol)
    upper_note = "" if excess is None else f"to {excess:g}, relative"
    return [
        claim(f"the radius is at least {float(radius.lower)!r}", holds, note),
        claim(f"the radius is at most {float(radius.upper)!r}", excess is not None, upper_note),
    ]


# The claims of each public function, by its name.
_CHECKS: dict[str, Callable[[Radius, Record], list[Claim]]] = {
    "passivity_radius": _passivity_radius,
    "performance_radius": _performance_radius,
    "worst_case_gain": _worst_case_gain,
    "polynomial_radius": _polynomial_radius,
    "storage_radius": _storage_radius,
    "max_passivity_radius": _max_passivity_radius,
}
