"""A large model in modal form, as a `Model` whose A is sparse.

The certified engine needs nothing of order n² for it: its poles come from the blocks, and its
proofs from `engine.certificates.subdivision`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..linalg.arrays import EPS, Array
from ..linalg.boundary import Timebase, boundary_of
from ..linalg.realization import Realization
from ..linalg.spectrum import MODAL_CONDITION
from .descriptor import DescriptorSystem
from .intake import from_matrices
from .model import Model

# A pole within this share of its block's size from the boundary may be lossless.
_LOSSLESS = 1e-13
# The blocks that are set apart get dense work, so they may have only so many states.
_MOST_APART = 200


class ModalParts(NamedTuple):
    """G = damped + apart. The second is dense: lossless, rigid-body and defective blocks."""

    damped: Model
    apart: Model | None


def modal_parts(sys: DescriptorSystem) -> ModalParts | None:
    """None unless E is diagonal and invertible, and A is sparse with small diagonal blocks."""
    n = sys.nstates
    mass = np.ones(n) if sys.E is None else sys.E.diagonal()
    if not mass.all() or (sys.E is not None and sys.E.count_nonzero() > n):
        return None
    A = scipy.sparse.csr_array(sys.A, dtype=np.result_type(sys.A.dtype, mass), copy=True)
    A.sum_duplicates()
    A.eliminate_zeros()
    A.data /= np.repeat(mass, np.diff(A.indptr))
    rounding = 0.0 if (mass == 1).all() else EPS * (1 + 2 * np.iscomplexobj(mass))
    given = Realization.computed(A, sys.B / mass[:, None], sys.C, sys.D, rounding)
    if not (np.isfinite(A.data).all() and given.spectrum.is_block_diagonal):
        return None
    core = given.rescaled(given.balancing())
    is_apart = _is_awkward(core, sys.dt)
    if not is_apart.any():
        return ModalParts(_model(core, sys.dt), None)
    if is_apart.all() or is_apart.sum() > _MOST_APART:
        return None
    kept, apart = np.flatnonzero(~is_apart), np.flatnonzero(is_apart)
    parts = core.A[kept][:, kept], core.B[kept], core.C[:, kept], core.D
    damped = _model(Realization.computed(*parts, rounding), sys.dt)
    block, E = sys.A[apart][:, apart].toarray(), None if sys.E is None else np.diag(mass[apart])
    small = Realization(block, sys.B[apart], sys.C[:, apart], 0 * sys.D)
    return ModalParts(damped, from_matrices(small, sys.dt, E, form="descriptor"))


def _model(core: Realization, dt: Timebase) -> Model:
    """Its states are our own, so it serves only questions about the transfer function."""
    identity = scipy.sparse.eye_array(core.n)
    return Model(core, core, identity, identity, core.spectrum, dt, form="descriptor")


def _is_awkward(core: Realization, dt: Timebase) -> Array:
    spectrum, labels = core.spectrum, core.spectrum.blocks.labels
    size = np.bincount(labels, spectrum.magnitude.sum(axis=1))[labels]
    is_lossless = np.abs(boundary_of(dt).depth(spectrum.poles)) <= _LOSSLESS * size
    return np.isin(labels, labels[is_lossless | (spectrum.block_condition > MODAL_CONDITION)])


def with_part(damped: Model, part: Realization) -> Model | None:
    """The sum of a modal model and a small dense one, if that is modal too."""
    core = damped.core
    A = scipy.sparse.block_diag([core.A, part.A], format="csr")
    ports = np.vstack([core.B, part.B]), np.hstack([core.C, part.C]), core.D + part.D
    rounding = max(core.spectrum.rounding, part.spectrum.rounding * bool(part.n))
    A.eliminate_zeros()
    whole = Realization.computed(A, *ports, rounding)
    is_modal = whole.spectrum.is_block_diagonal and whole.spectrum.is_modal
    return _model(whole, damped.dt) if is_modal else None
