"""The claims of the other radii. Their perturbations are checked, but most lower bounds are not."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from flint import fmpq, fmpq_mat, fmpz_poly

from ...results import Radius
from ...results.proof import Claim, Proof, claim
from ..matrices import Array, exact_matrix, has_complex, is_semidefinite, rational
from ..model import ExactModel, Record, float_matrices, require_small
from ..passivity import is_passive, is_strictly_passive
from ..popov import gain_at_most, gain_form, is_definite_on_axis
from ..stability import holds_in
from ..transfer import Boundary, Transfer, interpolated
from .common import (
    SLACK,
    SLACK_NOTE,
    array_norm_at_most,
    finite_array,
    has_norm,
    least_harmful_excess,
    matrix_record,
    order_claims,
    radius_scope,
    realization_scope,
    tolerance_of,
)
from .form import storage_form
from .passivity import not_strict_claim
from .stability import is_known

_NO_TEST = "there is no exact test for it"


def prove(radius: Radius, problem: Record) -> Proof:
    """Whatever has an exact test."""
    name = problem["function"]
    claims = order_claims(radius, tolerance_of(problem))
    if 0 <= radius.lower <= radius.value <= radius.upper:
        claims += _CHECKS[name](radius, problem)
    return Proof(
        name.replace("_", " "), tuple(claims), radius_scope(radius, realization_scope(problem))
    )


def _lower_claim(radius: Radius, has_property: bool = True) -> Claim:
    statement = f"the radius is at least {float(radius.lower)!r}"
    if not radius.lower or not has_property:
        return claim(statement, not radius.lower)
    return claim(statement, None, _NO_TEST)


def _norm_claim(radius: Radius, problem: Record, blocks: list[Array], norm: object = 2) -> Claim:
    is_real = problem["options"].get("field") == "real"
    statement = f"the perturbation is {'real, ' * is_real}of norm {radius.value:.10g}"
    if norm not in (2, "fro"):
        return claim(statement, None, f"there is no exact test for the {norm:g}-norm")
    holds = has_norm(blocks, norm, radius.value) and not (is_real and has_complex(*blocks))
    return claim(statement, holds, SLACK_NOTE)


def _harm_claim(radius: Radius, problem: Record, what: str, harms: Callable[[fmpq], bool]) -> Claim:
    stretch = rational(radius.upper) / rational(radius.value) if radius.upper < math.inf else 1
    hair = least_harmful_excess(lambda factor: harms(factor * stretch), tolerance_of(problem))
    note = "" if hair is None else f"at the size of upper, times 1 + {hair:g}"
    return claim(f"it {what}", hair is not None, note)


def _missing() -> list[Claim]:
    return [claim("there is a perturbation of the right shape", False)]


def _no_margin_claim(problem: Record, kind: str) -> Claim:
    # About the model as given: the realization of an improper one lacks its polynomial part.
    model = ExactModel.of(problem["model"])
    return not_strict_claim("the model has no margin to begin with", model, kind, 0.0)


def _block_shape(record: Record) -> tuple[int, int]:
    A, _, _, D, _ = float_matrices(record)
    return len(A) + D.shape[0], len(A) + D.shape[1]


def _passivity_radius(radius: Radius, problem: Record) -> list[Claim]:
    options, record = problem["options"], matrix_record(problem)
    kind = options["kind"]
    if radius.upper == 0:
        return [_no_margin_claim(problem, kind)]
    claims = [_lower_claim(radius, not radius.lower or is_passive(ExactModel.of(record), kind))]
    if radius.value == math.inf:
        return claims
    delta = finite_array(radius.perturbation, _block_shape(record))
    if delta is None:
        return claims + _missing()
    perturb = options["perturb"]
    if (support := _support(perturb, record)) is None:
        claims.append(claim("the perturbation has the given structure", None, _NO_TEST))
        measured = finite_array(radius.parameters)
    else:
        claims.append(claim("only entries that may change do", not delta[~support].any()))
        measured = delta
    claims += (
        _missing()
        if measured is None
        else [_norm_claim(radius, problem, [measured], options["norm"])]
    )
    if options.get("hamiltonian_margin") is not None:
        return [*claims, claim("it reaches the Hamiltonian margin", None, _NO_TEST)]
    model = ExactModel.of(record, as_complex=has_complex(delta))
    change = exact_matrix(delta, model.is_complex)
    keeps = is_strictly_passive if is_strictly_passive(model, kind) else is_passive

    def harms(factor: fmpq) -> bool:
        changed = model.matrices.plus(change * factor)
        return not keeps(ExactModel(changed, model.discrete, model.is_complex), kind)

    return [*claims, _harm_claim(radius, problem, "uses up the margin of passivity", harms)]


def _support(perturb: object, record: Record) -> Array | None:
    """Which entries of [[A, B], [C, D]] may change; None for a linear structure."""
    if isinstance(perturb, dict) or (isinstance(perturb, str) and perturb == "structure"):
        return None
    if not isinstance(perturb, str):
        return np.asarray(perturb, dtype=bool)
    A, B, C, D = (
        np.full(M.shape, name in perturb.upper())
        for name, M in zip("ABCD", float_matrices(record)[:4], strict=True)
    )
    return np.block([[A, B], [C, D]])


def _closed_loop(model: ExactModel, delta: Array, factor: fmpq) -> Transfer | None:
    """The performance channel on the axis; None unless the model and the loop are stable."""
    is_complex = model.is_complex or has_complex(delta)
    G = model.G.doubled() if is_complex and not model.is_complex else model.G
    closed = G.closed(exact_matrix(delta, is_complex) * factor)
    if closed is None or not model.is_stable() or closed.den.degree() < G.den.degree():
        return None
    has_passed_infinity = closed.den.leading_coefficient() * G.den.leading_coefficient() < 0
    if has_passed_infinity or not model.boundary.encloses(closed.den):
        return None
    return closed.seen_from(model.boundary)


def _performance_radius(radius: Radius, problem: Record) -> list[Claim]:
    options, model = problem["options"], ExactModel.of(problem["model"])
    shape, level = (options["nu"], options["ny"]), rational(options["level"])

    def fails(delta: Array, factor: fmpq, bound: fmpq = level) -> bool:
        closed = _closed_loop(model, delta, factor)
        return closed is None or not is_definite_on_axis(gain_form(closed, bound**2))

    if radius.upper == 0:
        holds = fails(np.zeros(shape), fmpq(0), level * (1 - rational(100 * SLACK)))
        return [claim("the model has no margin to begin with", holds, f"to {100 * SLACK:g}")]
    claims = [_lower_claim(radius, not fails(np.zeros(shape), fmpq(0)))]
    if radius.value == math.inf:
        return claims
    if (delta := finite_array(radius.perturbation, shape)) is None:
        return claims + _missing()
    what = "destabilizes the loop or lifts its gain to the level"
    harm = _harm_claim(radius, problem, what, lambda factor: fails(delta, factor))
    return [*claims, _norm_claim(radius, problem, [delta]), harm]


def _worst_case_gain(radius: Radius, problem: Record) -> list[Claim]:
    options, model, tol = problem["options"], ExactModel.of(problem["model"]), tolerance_of(problem)
    if (delta := finite_array(radius.perturbation, (options["nu"], options["ny"]))) is None:
        return _missing()
    fits = array_norm_at_most(delta, 2, rational(options["size"]) * (1 + rational(SLACK)))
    fits = fits and not (options["field"] == "real" and has_complex(delta))
    claims = [claim("the perturbation is admissible", fits, SLACK_NOTE)]
    if radius.value == math.inf:
        hair = least_harmful_excess(lambda f: _closed_loop(model, delta, f) is None, tol)
        note = "" if hair is None else f"times 1 + {hair:g}"
        return [*claims, claim("the loop is not stable under it", hair is not None, note)]
    closed, value = _closed_loop(model, delta, fmpq(1)), rational(radius.value)
    attains = (
        closed is not None
        and gain_at_most(closed, value * (1 + rational(tol)))
        and not (value and gain_at_most(closed, value * (1 - rational(tol))))
    )
    claims.append(claim(f"the gain under it is {radius.value:.10g}", attains, f"to {tol:g}"))
    statement = f"no admissible perturbation gives more than {float(radius.upper)!r}"
    return claims if radius.upper == math.inf else [*claims, claim(statement, None, _NO_TEST)]


def _determinant(coefficients: list[fmpq_mat]) -> fmpz_poly:
    """Of a matrix polynomial, highest power first."""
    points = [fmpq(k) for k in range((len(coefficients) - 1) * coefficients[0].nrows() + 1)]
    values = []
    for s in points:
        value = coefficients[0]
        for M in coefficients[1:]:
            value = value * s + M
        values.append([value.det()])
    return interpolated(points, values)[0].numer()


def _polynomial_radius(radius: Radius, problem: Record) -> list[Claim]:
    options, record = problem["options"], problem["model"]
    given, region = np.asarray(record["coeffs"]), options.get("region")
    if not is_known(region):
        return [claim("the bracket holds", None, "there is no exact test for this region")]
    delta = finite_array(radius.perturbation, given.shape)
    is_complex = has_complex(given, delta)
    order = (len(given) - 1) * len(np.atleast_2d(given[0])) * (1 + is_complex)
    require_small(order, 1)
    nominal = [exact_matrix(M, is_complex) for M in given]

    def is_stable(coefficients: list[fmpq_mat]) -> bool:
        # Where the leading coefficient passes through singular, a root passes through infinity.
        if coefficients[0].det() * nominal[0].det() <= 0:
            return False
        roots = _determinant(coefficients)
        return holds_in(region, bool(record["dt"]), lambda p: p.encloses(roots)) is not False

    if radius.upper == 0:
        return [claim("the polynomial is not stable, so the radius is 0", not is_stable(nominal))]
    claims = [_lower_claim(radius, is_stable(nominal))]
    if radius.value == math.inf:
        return claims
    if delta is None or (measured := finite_array(radius.parameters)) is None:
        return claims + _missing()
    change = [exact_matrix(M, is_complex) for M in delta]

    def harms(factor: fmpq) -> bool:
        return not is_stable([M + step * factor for M, step in zip(nominal, change, strict=True)])

    blocks = list(measured) if options["structure"] == "diagonal" else [measured]
    if all(options.get(name) is None for name in ("weights", "left", "right")):
        stack = [np.atleast_2d(M) for M in delta]
        layouts = {"row": [np.hstack(stack)], "column": [np.vstack(stack)], "diagonal": stack}
        blocks = layouts[options["structure"]]
    else:
        claims.append(claim("the perturbation has the given structure", None, _NO_TEST))
    claims.append(_norm_claim(radius, problem, blocks, options["norm"]))
    return [*claims, _harm_claim(radius, problem, "moves a root out of the region", harms)]


def _storage_radius(radius: Radius, problem: Record) -> list[Claim]:
    record, X = matrix_record(problem), np.asarray(problem["options"]["X"])
    if (delta := finite_array(radius.perturbation, _block_shape(record))) is None:
        return _missing()
    model = ExactModel.of(record, as_complex=has_complex(delta, X))
    system, change = model.matrices, exact_matrix(delta, model.is_complex)
    storage = exact_matrix(X, model.is_complex)
    weight = storage * system.mass.inv()

    def fails(factor: fmpq) -> bool:
        moved = system.plus(change * factor)
        matrices = weight * moved.A, weight * moved.B, moved.C, moved.D
        return not is_semidefinite(storage_form(storage, *matrices, model.discrete), strict=True)

    if radius.upper == 0:
        # Singular to rounding is beyond what a factorization in floats can tell.
        holds, reason = fails(fmpq(0)), "W is definite, perhaps only by rounding"
        return [claim("X does not prove strict passivity", holds or None, "" if holds else reason)]
    harm = _harm_claim(radius, problem, "makes W lose definiteness", fails)
    return [_lower_claim(radius, not fails(fmpq(0))), _norm_claim(radius, problem, [delta]), harm]


def _max_passivity_radius(radius: Radius, problem: Record) -> list[Claim]:
    """The radius is the greatest ξ for which G(s − ξ) − ξI, or G((1 − ξ)z) − ξI, is passive."""
    if radius.upper == 0:
        return [_no_margin_claim(problem, "positive_real")]
    model = ExactModel.of(matrix_record(problem))
    if radius.upper == math.inf:
        return [claim("the radius is infinite", False)]

    def bears(shift: fmpq) -> bool:
        edge = Boundary.half_plane(shift)
        if model.discrete and model.G.den.degree():
            if shift >= 1:
                return False
            edge = Boundary.disc(1 - shift, fmpq(0))
        G = model.G.seen_from(edge).affine(fmpq(1), -shift)
        return is_passive(ExactModel(G, False, model.is_complex))

    holds: bool | None = not radius.lower or bears(rational(radius.lower))
    note = ""
    if not holds and np.shape(radius.perturbation) != _block_shape(matrix_record(problem)):
        holds, note = None, "it is about the model without its nearly hidden states"
    hair = least_harmful_excess(
        lambda factor: not bears(rational(radius.upper) * factor), tolerance_of(problem)
    )
    upper_note = "" if hair is None else f"to {hair:g}, relative"
    return [
        claim(f"the radius is at least {float(radius.lower)!r}", holds, note),
        claim(f"the radius is at most {float(radius.upper)!r}", hair is not None, upper_note),
    ]


_CHECKS: dict[str, Callable[[Radius, Record], list[Claim]]] = {
    "passivity_radius": _passivity_radius,
    "performance_radius": _performance_radius,
    "worst_case_gain": _worst_case_gain,
    "polynomial_radius": _polynomial_radius,
    "storage_radius": _storage_radius,
    "max_passivity_radius": _max_passivity_radius,
}
