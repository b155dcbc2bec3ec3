"""Split off the poles on the boundary, and test that they store energy without making any.

Method. A reordered Schur form and a Sylvester equation separate them from the other poles.
Each cluster must act as a simple pole, with a Hermitian, positive semidefinite residue (in
discrete time, residue over pole). Such terms add nothing to G + G* on the boundary.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from ..models.checks import EPS, Array
from ..models.realization import Realization, adjoint, frobenius, hermitian_part
from .response import Response


@dataclass(frozen=True)
class Cluster:
    """Poles at one point: bases of their invariant subspace, and the noise in their residue."""

    pole: complex
    left: Array
    right: Array
    noise: float


@dataclass(frozen=True)
class Split:
    """G = lossless + rest, where the first adds nothing to G + G* unless there is a fault.

    The states of `rest` are `rest_left` times the model's. `visible` is a pole on the boundary
    that shows in G, if any does.
    """

    clusters: list[Cluster]
    rest: Realization
    rest_left: Array
    rest_right: Array
    fault: tuple[complex, str] | None
    visible: complex | None


def separate(A: Array, poles: Array, chosen: Array) -> tuple[Array, Array, Array, Array]:
    """(left, right) bases of the invariant subspace of the chosen poles, then of the others."""
    if chosen.all():
        identity = np.eye(len(A))
        return identity, identity, identity[:0], identity[:, :0]

    def is_chosen(real: complex, imag: float = 0.0) -> bool:
        return bool(chosen[np.abs(poles - (real + 1j * imag)).argmin()])

    T, U, k = scipy.linalg.schur(A, sort=is_chosen)
    trsyl = scipy.linalg.get_lapack_funcs("trsyl", (T,))
    X, scale, _ = trsyl(T[:k, :k], T[k:, k:], -T[:k, k:], isgn=-1)
    X = X / scale
    first, second = U[:, :k], U[:, k:]
    return adjoint(first) - X @ adjoint(second), first, adjoint(second), second + first @ X


def split(response: Response, on_boundary: Array) -> Split:
    """Separate the marked poles and test their residues."""
    system, spectrum = response.system, response.spectrum
    left, right, rest_left, rest_right = separate(system.A, spectrum.poles, on_boundary)
    part, rest = system.projected(left, right), system.projected(rest_left, rest_right)
    poles = spectrum.poles[on_boundary]
    doubt = spectrum.uncertainty(response.boundary)[on_boundary]
    size = frobenius(system.A)
    # Poles too close to tell apart are judged together, by the sum of their residues.
    near = np.abs(poles[:, None] - poles) <= 4 * (doubt[:, None] + doubt) + 100 * EPS * size
    count, labels = connected_components(near, directed=False)
    constant = np.zeros(system.D.shape, dtype=complex)
    fault, visible, clusters = None, None, []
    for label in range(count):
        members = np.flatnonzero(on_boundary)[labels == label]
        pole = complex(spectrum.poles[members].mean())
        if len(members) == 1:
            y, x = spectrum.left[members], spectrum.right[:, members]
        else:
            y, x, _, _ = separate(part.A.astype(complex), poles, labels == label)
            y, x = y @ left, right @ x
        distance = np.abs(np.delete(spectrum.poles, members) - pole).min(initial=np.inf)
        B, C = y @ system.B, system.C @ x
        noise = (
            50
            * EPS
            * (1 + min(size / distance, 1e6))
            * (
                frobenius(system.C) * frobenius(x) * frobenius(B)
                + frobenius(C) * frobenius(y) * frobenius(system.B)
            )
        )
        clusters.append(Cluster(pole, y, x, noise))
        residue = C @ B
        if response.boundary.c:
            residue = residue / pole
            constant += residue / 2
        if frobenius(residue) > noise:
            visible = pole
        if len(members) > 1 and _is_repeated(y @ system.A @ x, B, C, pole, noise, size):
            fault, visible = (pole, "is not simple"), pole
        elif not fault and (problem := residue_problem(residue, noise)):
            fault = pole, f"has a residue that is {problem}"
    shift = constant.real if system.is_real else constant
    return Split(clusters, rest.offset(-shift), rest_left, rest_right, fault, visible)


def _is_repeated(A: Array, B: Array, C: Array, pole: complex, noise: float, size: float) -> bool:
    """Whether a term 1/(λ − pole)^k with k > 1 shows in the transfer function."""
    nilpotent = (A - pole * np.eye(len(A))) / (size or 1.0)
    for _ in range(len(A) - 1):
        B = nilpotent @ B
        if frobenius(C @ B) > 20 * noise:
            return True
    return False


def residue_problem(residue: Array, noise: float) -> str:
    """Why a matrix is not Hermitian and positive semidefinite; empty if it is."""
    if residue.shape[0] != residue.shape[1] or frobenius(residue - adjoint(residue)) > 2 * noise:
        return "not Hermitian" if residue.size > 1 else "not real"
    if np.linalg.eigvalsh(hermitian_part(residue))[0] < -noise:
        return "not positive semidefinite" if residue.size > 1 else "negative"
    return ""
