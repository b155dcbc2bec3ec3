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

# A pole may be on the boundary if |depth| ≤ _LOSSLESS_DEPTH · Σ|aᵢⱼ|, summed over its block. That
# is about 450 eps, to cover the rounding of the block's eigenvalues. It only sends the block to the
# dense path, which decides.
_LOSSLESS_DEPTH = 1e-13
# The most states that may be split off for dense work, which costs O(n³). With more, the model is
# not treated as modal.
_MOST_DENSE_STATES = 200


class ModalParts(NamedTuple):
    """G as the sum of a sparse, modal part and a small dense one, if that is needed.

    The dense part holds the lossless, rigid-body and nearly defective blocks, and has D = 0.
    """

    damped: Model
    dense: Model | None


def modal_parts(sys: DescriptorSystem) -> ModalParts | None:
    """Split a model whose E is diagonal and invertible, and whose A has small diagonal blocks.

    None for any other model, and if all of it, or too much, would need dense work.
    """
    n = sys.nstates
    mass = np.ones(n) if sys.E is None else sys.E.diagonal()
    if not mass.all() or (sys.E is not None and sys.E.count_nonzero() > n):
        return None
    A = scipy.sparse.csr_array(sys.A, dtype=np.result_type(sys.A.dtype, mass), copy=True)
    A.sum_duplicates()
    A.eliminate_zeros()
    A.data /= np.repeat(mass, np.diff(A.indptr))
    # The relative error of the division by E; a complex one rounds several times.
    rounding = 0.0 if (mass == 1).all() else EPS * (1 + 2 * np.iscomplexobj(mass))
    given = Realization.computed(A, sys.B / mass[:, None], sys.C, sys.D, rounding)
    if not (np.isfinite(A.data).all() and given.spectrum.is_block_diagonal):
        return None
    core = given.rescaled(given.balancing())
    is_dense = _needs_dense_work(core, sys.dt)
    if not is_dense.any():
        return ModalParts(_model(core, sys.dt), None)
    if is_dense.all() or is_dense.sum() > _MOST_DENSE_STATES:
        return None
    kept, dense = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    parts = core.A[kept][:, kept], core.B[kept], core.C[:, kept], core.D
    damped = _model(Realization.computed(*parts, rounding), sys.dt)
    block, E = sys.A[dense][:, dense].toarray(), None if sys.E is None else np.diag(mass[dense])
    small = Realization(block, sys.B[dense], sys.C[:, dense], 0 * sys.D)
    return ModalParts(damped, from_matrices(small, sys.dt, E, form="descriptor"))


def _model(core: Realization, dt: Timebase) -> Model:
    """The `Model` of a sparse realization.

    Its states are our own, so it serves only questions about the transfer function.
    """
    identity = scipy.sparse.eye_array(core.n)
    return Model(core, core, identity, identity, core.spectrum, dt, form="descriptor")


def _needs_dense_work(core: Realization, dt: Timebase) -> Array:
    """For each state, whether its block has a pole on the boundary or ill-conditioned modes."""
    spectrum, labels = core.spectrum, core.spectrum.blocks.labels
    size = np.bincount(labels, spectrum.magnitude.sum(axis=1))[labels]
    is_lossless = np.abs(boundary_of(dt).depth(spectrum.poles)) <= _LOSSLESS_DEPTH * size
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
