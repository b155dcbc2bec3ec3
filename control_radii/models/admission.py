"""The one way in: a public function's model is recognized here, and goes dense or sparse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import control as ct
import numpy as np
import scipy.signal
import scipy.sparse
from numpy.typing import ArrayLike

from ..linalg.arrays import Array
from ..linalg.boundary import Timebase
from ..linalg.spectrum import LARGEST_BLOCK
from .checks import timebase
from .descriptor import DescriptorSystem
from .intake import agreed_timebase, checked_tuple, take, take_realization
from .limits import declare_setting, require_sparse_work
from .modal import ModalParts, modal_parts
from .model import Model
from .neighbours import adopted, repaired_timebase
from .record import Record, record_model, record_realization

# The setting for the order up to which a sparse model takes the dense path, and its default. That
# path proves its bounds, but costs O(n³); the default trades the proof against the wait.
_DENSE_KEY = "radii.dense_states"
_DEFAULT_DENSE = 600
# A dense model with more states is tried as a sparse, block diagonal one. Beyond about this order,
# even copies of a dense A cost more than the answer by blocks. Only speed depends on it.
_CONVERTED_STATES = 1500
declare_setting(_DENSE_KEY, _DEFAULT_DENSE)


class VectorFit(Protocol):
    """scikit-rf's `VectorFitting`."""

    poles: Any
    residues: Any


class PymorModel(Protocol):
    """pyMOR's `LTIModel`."""

    def to_abcde_matrices(self) -> Any: ...


class Repaired(Protocol):
    """A `Repair`, which stands for its model."""

    @property
    def system(self) -> Any: ...

    @property
    def distance(self) -> float: ...


SystemLike: TypeAlias = (
    ct.StateSpace
    | ct.TransferFunction
    | DescriptorSystem
    | scipy.signal.lti
    | scipy.signal.dlti
    | tuple[Any, ...]
    | VectorFit
    | PymorModel
    | Repaired
)
"""Every model that the package takes; a tuple is (A, B, C, D) or (A, B, C, D, dt)."""

SystemOrMatrix: TypeAlias = SystemLike | ArrayLike
"""A model, or a bare square matrix A."""


@dataclass(frozen=True, eq=False)
class Admitted:
    """A model that was accepted: either `large` and sparse, or a dense `model`.

    `_recognized` is the user's object after `adopted`, from which the record is made.
    """

    large: DescriptorSystem | None
    _model: Model | None
    _recognized: Any
    # Whether `large` is our sparse copy of a dense, block diagonal model.
    is_converted: bool = False

    @property
    def model(self) -> Model:
        """The dense model; only if `large` is None."""
        assert self._model is not None, "the caller allowed a sparse model, and must take it"
        return self._model

    @cached_property
    def modal(self) -> ModalParts | None:
        """The `large` model for the certified engine, if it is block diagonal."""
        return modal_parts(self.large) if self.large else None

    @property
    def dt(self) -> Timebase:
        return (self.large or self.model).dt

    @property
    def records(self) -> tuple[Record, tuple[Array, ...] | None]:
        """The user's data and the realization that they were given, for `record_problem`."""
        return record_model(self._recognized, self.dt), record_realization(self.large or self.model)


def admit(
    sys: SystemOrMatrix | Model,
    *,
    dt: Any = None,
    allow_array: bool = False,
    needs_states: bool = False,
    may_stay_sparse: bool = False,
    may_become_sparse: bool = False,
) -> Admitted:
    """Recognize and convert a model; `dt` is for inputs that carry no time base.

    - `allow_array`: a bare square matrix is accepted.
    - `needs_states`: the question is about matrices, so a transfer function gets the
      realization that the result will refer to.
    - `may_stay_sparse`: a sparse model with more than `dense_states` states is returned as `large`.
    - `may_become_sparse`: so is a sparse copy of a large dense model that may be block diagonal.
    """
    recognized, dt = adopted(sys), repaired_timebase(sys) if dt is None else dt
    if may_stay_sparse and (large := _large_sparse(recognized, dt, allow_array=allow_array)):
        agreed_timebase(dt, large.dt)
        return Admitted(large, None, recognized)
    if may_become_sparse and (large := _sparse_copy(recognized, dt)):
        return Admitted(large, None, recognized, is_converted=True)
    convert = take_realization if needs_states else take
    return Admitted(None, convert(recognized, dt=dt, allow_array=allow_array), recognized)


def dense_states() -> int:
    """The most states with which a sparse model still takes the dense path."""
    # The setting may be inf, which has no int.
    return int(min(ct.config.defaults.get(_DENSE_KEY, _DEFAULT_DENSE), 2**62))


def _sparse_copy(sys: Any, dt: Any) -> DescriptorSystem | None:
    """A large dense model without E, if it has few enough entries to be block diagonal."""
    if not isinstance(sys, ct.StateSpace | DescriptorSystem) or getattr(sys, "E", None) is not None:
        return None
    if sys.nstates <= _CONVERTED_STATES or scipy.sparse.issparse(sys.A) or dt is not None:
        return None
    if np.count_nonzero(sys.A) > LARGEST_BLOCK * sys.nstates:
        return None
    return DescriptorSystem(scipy.sparse.csc_array(sys.A), sys.B, sys.C, sys.D, dt=sys.dt or 0)


def _large_sparse(sys: Any, dt: Any, *, allow_array: bool) -> DescriptorSystem | None:
    """The model, if it takes the sparse path; a small one gets the dense certificate instead."""
    dt, limit = timebase(dt), dense_states()
    if isinstance(sys, tuple) and sys and scipy.sparse.issparse(sys[0]):
        sys = checked_tuple(sys, dt)
    if allow_array and scipy.sparse.issparse(sys) and sys.shape[0] > limit:
        require_sparse_work(sys)
        zero_row = scipy.sparse.csr_array((1, sys.shape[0]))  # a bare matrix has no ports
        sys = DescriptorSystem(sys, zero_row.T, zero_row, dt=dt or 0)
    if not (isinstance(sys, DescriptorSystem) and sys.is_sparse and sys.nstates > limit):
        return None
    require_sparse_work(sys.A, sys.E, sys.D.shape)
    return sys
