"""Coordinates in which every change is reciprocal, ΔG = ΔGᵀ.

Method. With shared poles, the entries (i, j) and (j, i) are one parameter. Otherwise the residue
at each pole changes by Vᵀ S V, where the rows of V span the inputs that control the pole and S is
symmetric. For a mask, or a model without usable eigenvectors, the symmetric changes are found
numerically, as a null space.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from ...linalg.arrays import EPS, Array, adjoint, frobenius, triangular_factor
from .coordinates import Coordinates, Patterned, Spanned, Symmetric, spanned_by
from .form import Form
from .metric import Metric

# G is reciprocal if ‖G − Gᵀ‖ ≤ _ASYMMETRY · ‖G‖ + _ASYMMETRY_FLOOR · max ‖G‖ at all samples. The
# first, about √ε, allows for the rounding of a fit or a change of states. The second is the
# rounding of G where it is far below its peak.
_ASYMMETRY, _ASYMMETRY_FLOOR = 1e-8, 1e-13
# Poles p and q are one multiple pole if
#     |p − q| ≤ _SAME_POLE · depth + _POLE_ROUNDING · κ · max |p|,
# where κ is the pole's condition number. Merging within the first term changes G by about 1e-10,
# well below _ASYMMETRY. The second is the error of a computed eigenvalue, generously.
_SAME_POLE, _POLE_ROUNDING = 1e-10, 100 * EPS
# With the left eigenvectors W of a pole, a singular value σ of W B is taken for zero if σ ≤
# _UNCONTROLLABLE · ‖|W| |B|‖. That allows for the rounding of W, and not only of the product.
_UNCONTROLLABLE = 1e-11
# A unit change that is found numerically counts as symmetric if its relative asymmetry over the
# samples is ≤ _SYMMETRIC. That is ten times _ASYMMETRY, which the model itself may have.
_SYMMETRIC = 1e-7


def is_reciprocal(form: Form) -> bool:
    """Whether G = Gᵀ, to the accuracy of a typical fit; False for one port, where it is trivial."""
    if form.shape[0] != form.shape[1] or form.shape[0] == 1:
        return False
    G = form.evaluator(form.outputs)(form.compact.starts())
    asymmetry = np.linalg.norm(G - G.swapaxes(1, 2), axis=(1, 2))
    size = np.linalg.norm(G, axis=(1, 2))
    return bool((asymmetry <= _ASYMMETRY * size + _ASYMMETRY_FLOOR * size.max()).all())


def reciprocal_coordinates(plain: Coordinates, metric: Metric, weakest: float) -> Coordinates:
    """The part of the `plain` coordinates that keeps reciprocity."""
    form, n = plain.form, plain.form.compact.system.n
    if form.has_shared_poles:
        return replace(plain, layout=Symmetric(form.shape[0], len(plain.basis)))
    if isinstance(plain.layout, Patterned) or not form.compact.spectrum.is_modal:
        return _found_numerically(plain)
    changes = _modal_changes(form, metric) if plain.basis[:, :n].any() else []
    if plain.basis[:, n:].any():
        constants = (np.pad(S, ((0, 0), (n, 0))) for S in _symmetric_basis(form.shape[0]))
        changes += [change / frobenius(change @ metric.everywhere) for change in constants]
    return spanned_by(plain, np.reshape(changes, (-1, *form.outputs.shape)), metric, weakest)


def _symmetric_basis(order: int) -> Array:
    """A basis of the symmetric matrices of this order: ones at (i, j) and (j, i), for i ≤ j."""
    i, j = np.triu_indices(order)
    units = np.zeros((len(i), order, order))
    units[np.arange(len(i)), i, j] = units[np.arange(len(i)), j, i] = 1
    return units


def _modal_changes(form: Form, metric: Metric) -> list[Array]:
    """Changes of C that each add a symmetric residue at one pole."""
    system = form.compact.system
    poles, _, left, condition = system.spectrum.modes
    radius = _SAME_POLE * form.compact.boundary.depth(poles)
    radius = radius + _POLE_ROUNDING * condition * np.abs(poles).max()
    count, labels = connected_components(np.abs(poles[:, None] - poles) <= radius, directed=False)
    changes = []
    for members in (labels == label for label in range(count)):
        if system.is_real and poles[members].imag.max() < 0:
            continue
        U, sigma, V = np.linalg.svd(left[members] @ system.B, full_matrices=False)
        is_controllable = sigma > _UNCONTROLLABLE * frobenius(
            np.abs(left[members]) @ np.abs(system.B)
        )
        states = adjoint(U[:, is_controllable] / sigma[is_controllable]) @ left[members]
        states = np.pad(states, ((0, 0), (0, system.inputs)))
        for S in _symmetric_basis(len(states)):
            change = V[is_controllable].T @ S @ states
            change /= frobenius(change @ metric.everywhere)
            changes += [change.real, change.imag] if system.is_real else [change]
    return changes


def _found_numerically(plain: Coordinates) -> Coordinates:
    """The null space of ΔG − ΔGᵀ at more points than ΔG has poles."""
    response, layout = plain.form.compact, plain.layout
    low, high = response.pole_range
    omega = np.union1d(response.starts(), np.geomspace(low / 10, high * 10, response.system.n + 1))
    size = math.prod(layout.shape)
    units = np.array([layout.expand(unit.reshape(layout.shape)) for unit in np.eye(size)])
    i, j = np.triu_indices(plain.form.shape[0], 1)
    rows = np.zeros((0, size))
    for F in plain.functions(omega):
        values = (units.reshape(-1, len(F)) @ F).reshape(size, *plain.form.shape)
        upper, lower = values[:, i, j].T, values[:, j, i].T
        scale = np.linalg.norm(np.hstack([upper, lower]), axis=1, keepdims=True)
        fresh = (upper - lower) / np.where(scale > 0, scale, 1.0)
        rows = np.vstack([rows, fresh] if plain.is_complex else [rows, fresh.real, fresh.imag])
        # The triangular factor has the same singular values and null space, and bounds the memory.
        rows = triangular_factor(rows) if len(rows) > 3 * size else rows
    _, sigma, Vh = scipy.linalg.svd(rows, lapack_driver="gesvd")
    null = Vh[(sigma > _SYMMETRIC).sum() :].conj()
    changes = np.tensordot(null, units, 1) @ plain.basis
    return replace(plain, basis=np.eye(changes.shape[2]), layout=Spanned(changes))
