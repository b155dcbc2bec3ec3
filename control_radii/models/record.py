"""A model as plain data, bit for bit; `question` describes the layout."""

from __future__ import annotations

import copy
from typing import Any, TypeAlias

import control as ct
import numpy as np
import scipy.signal
import scipy.sparse

from ..linalg.arrays import Array
from ..linalg.boundary import Timebase
from .checks import numeric, square_matrix
from .descriptor import DescriptorSystem
from .model import Model

# Builtins, arrays and sparse matrices only, so that a pickle names no class of the package.
Record: TypeAlias = dict[str, Any]


def record_model(sys: Any, dt: Timebase) -> Record:
    """A copy of a model that was accepted, and was given the time base `dt`."""
    if isinstance(sys, scipy.signal.dlti) and sys.dt is None:
        dt = True
    return {"dt": dt or 0, "names": names_of(sys)} | _data(sys)


def record_polynomial(coeffs: Array, dt: Timebase) -> Record:
    """A copy of validated coefficients."""
    return {"dt": dt or 0, "names": {}, "form": "polynomial", "coeffs": coeffs.copy()}


def record_realization(model: Model | DescriptorSystem) -> tuple[Array, ...] | None:
    """The matrices that a transfer function was given; None if the user gave matrices."""
    if isinstance(model, Model) and model.realization_note:
        return tuple(M.copy() for M in model.given.matrices)
    return None


def recorded_model(record: Record) -> Any:
    """The model as a public function takes it. An array or a polynomial needs its dt beside it."""
    form, dt, names = record["form"], record["dt"], record["names"]
    if form == "array":
        return record["A"]
    if form == "polynomial":
        return record["coeffs"]
    if form == "transfer":
        # The constructor would write into the lists that it is given.
        num, den = ([[c.copy() for c in row] for row in record[key]] for key in ("num", "den"))
        return ct.TransferFunction(num, den, dt, **names)
    if form == "zpk":
        period = {"dt": dt} if dt else {}
        zeros, poles, gain = record["zeros"], record["poles"], record["gain"]
        return scipy.signal.ZerosPolesGain(zeros, poles, gain, **period)
    matrices = tuple(record[key] for key in "ABCD")
    if form == "descriptor":
        return DescriptorSystem(**{key: record[key] for key in "ABCDE"}, dt=dt)
    if names:
        return ct.StateSpace(*matrices, dt, remove_useless_states=False, **names)
    return (*matrices, dt) if dt else matrices


def names_of(sys: Any) -> dict[str, Any]:
    """The names of a system and its signals, as keywords of `control.ss`; empty if it has none."""
    if isinstance(sys, Model):
        return copy.deepcopy(sys.names)
    if not isinstance(sys, ct.InputOutputSystem):
        return {}
    names = {"name": sys.name, "inputs": sys.input_labels, "outputs": sys.output_labels}
    return names | {"states": sys.state_labels} if isinstance(sys, ct.StateSpace) else names


def _matrices(form: str, sys: Any, E: Any = None) -> Record:
    """The record of anything with attributes A to D, under this "form"."""
    copies = {key: getattr(sys, key).copy() for key in "ABCD"}
    return {"form": form, **copies, "E": None if E is None else E.copy()}


def _transfer(num: Any, den: Any) -> Record:
    """The record of coefficients, indexed by output and then by input."""
    return {
        "form": "transfer",
        "num": [[numeric(entry, "the numerator") for entry in row] for row in num],
        "den": [[numeric(entry, "the denominator") for entry in row] for row in den],
    }


def _data(sys: Any) -> Record:
    """The "form" of a model and its numbers, without time base and names."""
    if isinstance(sys, ct.StateSpace):
        return _matrices("statespace", sys)
    if isinstance(sys, DescriptorSystem):
        return _matrices("descriptor", sys, sys.E)
    if isinstance(sys, ct.TransferFunction):
        return _transfer(sys.num_array, sys.den_array)
    if isinstance(sys, scipy.signal.TransferFunction):
        rows = np.atleast_2d(sys.num)
        return _transfer([[row] for row in rows], [[sys.den] for _ in rows])
    if isinstance(sys, scipy.signal.ZerosPolesGain):
        data = {"zeros": np.array(sys.zeros), "poles": np.array(sys.poles)}
        return {"form": "zpk", **data, "gain": np.asarray(sys.gain).tolist()}
    if isinstance(sys, scipy.signal.StateSpace):
        return _data((sys.A, sys.B, sys.C, sys.D))
    if isinstance(sys, tuple):
        checked = DescriptorSystem(*sys[:4])
        is_complex = any(np.iscomplexobj(getattr(checked, key)) for key in "ABCD")
        return _matrices("descriptor" if is_complex else "statespace", checked)
    if isinstance(sys, Model):
        if sys.form == "array":
            return _data(sys.given.A)
        if sys.form in ("statespace", "descriptor"):
            return _matrices(sys.form, sys.given, sys.E)
        return _matrices("statespace", sys.given) | {"derived": True}
    return {"form": "array", "A": square_matrix(sys, "A", keep_sparse=True)}
