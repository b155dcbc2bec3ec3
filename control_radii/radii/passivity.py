"""`passivity_radius`: validation, and the choice of method."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from control.exception import ControlNotImplemented

from ..models.admission import SystemLike, admit
from ..models.channels import Signals
from ..models.checks import DEFAULT_TOL, FIELDS, Field, Kind, choice, number, tolerance
from ..models.model import Model
from ..models.neighbours import DEFAULT_KIND, kind_for
from ..models.question import record_problem
from ..models.record import Record
from ..models.structure import Structure, pattern_of, sub_block
from ..passivity.verdict import examine
from ..progress import tracking
from ..results import Radius
from ..sparse.radii import Question, sparse_passivity_radius
from ..sparse.subspace import Subspace
from ..sparse.verdict import examine_sparse
from ..uncertain.system import Uncertain
from ..uncertain_margins import questions
from ..uncertain_margins.passivity import passivity as uncertain_passivity
from .hamiltonian_margin import radius_short_of_axis
from .passivity_search import dense_passivity_radius, radius_labels


def passivity_radius(
    sys: SystemLike | Uncertain,
    *,
    kind: Kind = DEFAULT_KIND,
    field: Field = "complex",
    norm: int | str = 2,
    perturb: Any = "ABCD",
    hamiltonian_margin: float | None = None,
    tol: float = DEFAULT_TOL,
    progress: bool = True,
    effort: float = 1.0,
    band: tuple[float, float] | None = None,
    inputs: Signals | None = None,
    outputs: Signals | None = None,
) -> Radius:
    """Compute the least change of the matrices that destroys passivity::

        r = inf { ‖Δ‖ : the model [[A, B], [C, D]] + Δ is not passive }

    The radius belongs to the realization. A transfer function is given its minimal,
    balanced one; `to_ph` finds the most robust.

    For an `UncertainSystem`, r is the multiple of the stated uncertainty under which it stays
    passive. That belongs to its transfer function.

    Parameters
    ----------
    sys : system
        A passive model; any other has radius 0.
    kind : {"positive_real", "bounded_real"}
        G + G* ≥ 0, or gain ≤ 1.
        Left out, a scikit-rf fit gets the kind of its data, and a repaired model its own.
    field : {"complex", "real"}
        The entries that the change may have.
    norm : {2, "fro"}
        The spectral or the Frobenius norm.
    perturb : str, array_like of bool, or Structure
        Letters of "ABCD", a mask over [[A, B], [C, D]], or a linear structure. The complex
        radius of a sub-block is exact, and the real spectral one mostly so. The others are
        bracketed by a sub-block's radius and a local search.
    hamiltonian_margin : float, optional
        Stop where a Hamiltonian eigenvalue comes this close to the imaginary axis, a little
        short of the radius. Needs ``field="real"`` and ``norm="fro"``; the optimum is local.
    tol : float
        Relative width of the bracket; 1e-3 by default for an `UncertainSystem`.
    progress : bool
        Show a progress bar if the work lasts.
    effort : float
        For an `UncertainSystem`: a multiple of the work after which the search returns the
        bracket that it has.
    band : (low, high), optional
        For an `UncertainSystem`: ask for passivity only at these frequencies, in rad/s, ends
        included. All poles are still tested, with their residues, as in `check_passivity`.
    inputs, outputs : str, int, slice or list, optional
        For an `UncertainSystem`: only the model between these signals, by name or index.

    Returns
    -------
    Radius
        Its perturbation is [[ΔA, ΔB], [ΔC, ΔD]].

    References
    ----------
    [OV05]_ Overton and Van Dooren, (4), (15) and Theorem 9, for complex Δ.

    [HQ97]_ Hu and Qiu, Theorems 2 and 3, for the bound on real Δ.

    [FGL21]_ Fazzi, Guglielmi and Lubich, (1.5) and §5, for structures and `hamiltonian_margin`.

    Examples
    --------
    >>> round(cr.passivity_radius(ct.ss(-1, 4, 0.25, 1)).value, 6)  # 8/17
    0.470588
    """
    if isinstance(sys, Uncertain):
        is_masked = not (isinstance(perturb, str) and perturb == "ABCD")
        questions.refuse(
            field=field == "real",
            norm=norm != 2,
            perturb=is_masked,
            hamiltonian_margin=hamiltonian_margin,
        )
        settings = questions.Settings.of(tol, effort, progress)
        return uncertain_passivity(
            questions.Question.of(sys, settings, inputs, outputs, band), kind
        )
    questions.refuse_for_plain(band=band, inputs=inputs, outputs=outputs)
    kind, field, tol = kind_for(sys, kind), choice(field, "field", FIELDS), tolerance(tol)
    hamiltonian_margin = _checked_margin(hamiltonian_margin, field, norm)
    question = Question(
        kind=kind,
        field=field,
        is_frobenius=norm == "fro",
        letters=sub_block(perturb),
        delta=hamiltonian_margin,
        tol=tol,
    )
    with tracking("passivity radius", progress):
        given = admit(sys, needs_states=True, may_stay_sparse=bool(question.letters))
        if given.large:
            radius = _sparse_radius(Subspace(given.large), question, perturb)
        else:
            radius = _dense_radius(question, perturb, given.model, tol)
    options = {"kind": kind, "field": field, "norm": norm, "perturb": perturb}
    options |= {"hamiltonian_margin": hamiltonian_margin, "tol": tol}
    problem = record_problem("passivity_radius", *given.records, **options)
    if isinstance(perturb, Structure):
        problem["plot"] = _loop_of(radius)
    return replace(radius, _problem=problem)


def _checked_margin(margin: Any, field: str, norm: Any) -> float | None:
    """The Hamiltonian margin, once it and the norm are validated."""
    if not (isinstance(norm, int | float | str | np.number) and norm in (2, "fro")):
        raise ValueError(f"norm must be 2 or 'fro', not {norm!r}")
    if margin is None:
        return None
    checked = number(margin, "hamiltonian_margin", above=0.0)
    if (field, norm) != ("real", "fro"):
        raise ControlNotImplemented("hamiltonian_margin needs field='real' and norm='fro'")
    return checked


def _dense_radius(question: Question, perturb: Any, model: Model, tol: float) -> Radius:
    kind, field, is_frobenius, _, delta, _ = question
    pattern = pattern_of(perturb, model.given)
    radius = dense_passivity_radius(model, kind, field, pattern, tol, is_frobenius=is_frobenius)
    if delta is None:
        return radius
    return radius_short_of_axis(model, kind, pattern, radius, delta, tol)


def _sparse_radius(space: Subspace, question: Question, perturb: Any) -> Radius:
    """The dense radius of projections, until one is attained on the large model."""
    kind, field, is_frobenius, letters, _, _ = question
    report = examine_sparse(space, kind, examine)
    what = ", ".join(letters)
    labels = radius_labels(space.model(), kind, field, what, is_frobenius=is_frobenius)
    dense_radius = partial(_dense_radius, question, perturb)
    return sparse_passivity_radius(space, report, question, labels, dense_radius)


def _loop_of(radius: Radius) -> Record:
    """The curve as plain data, since a record cannot hold the functions of a `Structure`."""
    if radius._source is None or not radius._source.curves:
        return {}
    curve = radius._source.curves[0]
    loop = {key: getattr(curve.measure, key) for key in ("kind", "nu", "ny")}
    return loop | {"plant": curve.system.matrices, "dt": radius._source.dt}
