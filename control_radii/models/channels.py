"""Channels chosen by name or index. The question is then put to the model of those channels."""

from __future__ import annotations

import operator
from typing import Any, NamedTuple, TypeAlias

import control as ct
import numpy as np
import scipy.signal
from control.exception import ControlDimension

from .admission import admit
from .descriptor import DescriptorSystem
from .intake import checked_tuple
from .neighbours import adopted
from .record import record_model, recorded_model
from .regions import Region, chosen_region

Signals: TypeAlias = str | int | slice | range | list[Any] | tuple[Any, ...]
"""A name, an index, a slice, or a list of names and indices."""

# The most signal names that a message lists, so that it fits on a line.
_MOST_NAMES = 8


class Selection(NamedTuple):
    """A model with the chosen channels, and the words for them in a result."""

    system: Any
    words: str


def selected(sys: Any, inputs: Any, outputs: Any, region: Region | None, dt: Any) -> Selection:
    """The model from `inputs` to `outputs`; None stands for all signals.

    A transfer function with a pole that is not inside `region` is realized first, so that the
    selection keeps that pole, even if it is uncontrollable or unobservable there.
    """
    sys = _indexable(sys)
    input_labels, output_labels = _labels(sys)
    rows, columns = chosen_channels(input_labels, output_labels, inputs, outputs)
    if isinstance(sys, ct.TransferFunction):
        # Dropping entries would drop their poles, and give an unstable model a positive margin.
        model = admit(sys, dt=dt).model
        boundaries = chosen_region(region, model.dt).boundaries()
        if any((model.core.spectrum.sides(boundary) <= 0).any() for boundary in boundaries):
            sys = model.hand_back(model.core, "realized")
    words = f"from {_listed(output_labels, rows)} to {_listed(input_labels, columns)}"
    return Selection(_subsystem(sys, rows, columns), words)


def chosen_channels(
    input_labels: list[str], output_labels: list[str], inputs: Any, outputs: Any
) -> tuple[list[int], list[int]]:
    """(rows, columns) for `Signals` among these names; None stands for all."""
    columns = _indices(slice(None) if inputs is None else inputs, input_labels, "input")
    return _indices(slice(None) if outputs is None else outputs, output_labels, "output"), columns


def ports(sys: Any, inputs: Any, outputs: Any) -> Any:
    """The model from `inputs` to `outputs`, or `sys` itself if neither is given."""
    if inputs is None and outputs is None:
        return sys
    return selected(sys, inputs, outputs, None, None).system


def with_loop_last(sys: Any, nu: Any, ny: Any) -> tuple[Selection, int, int]:
    """The model with the signals of Δ moved to the end, and the numbers (nu, ny) of these.

    An integer `nu` or `ny` is not an index: it stands for that number of last signals.
    """
    if _is_integer(nu) and _is_integer(ny):
        nu, ny = operator.index(nu), operator.index(ny)
        return Selection(sys, f"on the last {nu} inputs and {ny} outputs"), nu, ny
    sys = _indexable(sys)
    input_labels, output_labels = _labels(sys)
    loop_in = _loop_indices(nu, input_labels, "input")
    loop_out = _loop_indices(ny, output_labels, "output")
    columns = [k for k in range(len(input_labels)) if k not in loop_in] + loop_in
    rows = [k for k in range(len(output_labels)) if k not in loop_out] + loop_out
    words = f"from {_listed(output_labels, loop_out)} to {_listed(input_labels, loop_in)}"
    return Selection(_subsystem(sys, rows, columns), words), len(loop_in), len(loop_out)


def _is_integer(value: Any) -> bool:
    """Whether this is a Python or NumPy integer, and not an array of them."""
    return hasattr(value, "__index__") and not np.ndim(value)


def _loop_indices(signals: Any, labels: list[str], noun: str) -> list[int]:
    """The indices of the inputs or outputs that Δ closes, from a count or a selection."""
    if not _is_integer(signals):
        if not isinstance(signals, str | slice | range | list | tuple | np.ndarray):
            raise TypeError(f"nu and ny must be integers, names or lists of names, not {signals!r}")
        return _indices(signals, labels, noun)
    if not 0 < signals < len(labels):
        raise ControlDimension(
            f"the loop must close at least one of the {len(labels)} {noun}s and leave a "
            f"performance channel, but it closes {signals}"
        )
    return list(range(len(labels)))[-signals:]


def _indexable(sys: Any) -> Any:
    """The model as a python-control system, a `DescriptorSystem` or a tuple of matrices."""
    sys = adopted(sys)
    if isinstance(sys, scipy.signal.lti | scipy.signal.dlti):
        return recorded_model(record_model(sys, sys.dt))
    if not isinstance(sys, ct.StateSpace | ct.TransferFunction | DescriptorSystem | tuple):
        admit(sys)  # says why this has no channels
    return sys


def _labels(sys: Any) -> tuple[list[str], list[str]]:
    """The names of the inputs and of the outputs; u[k] and y[k] where the model has none."""
    sized = checked_tuple(sys, 0) if isinstance(sys, tuple) else sys

    def labels_of(word: str, letter: str) -> list[str]:
        """The names of the "input" or "output" signals."""
        labels, count = getattr(sys, f"{word}_labels", []), getattr(sized, f"n{word}s", 1)
        # python-control keeps one of several equal names, and these then fit no longer.
        return labels if len(labels) == count else [f"{letter}[{k}]" for k in range(count)]

    return labels_of("input", "u"), labels_of("output", "y")


def _indices(signals: Any, labels: list[str], noun: str) -> list[int]:
    """The indices that `Signals` select, none twice; `noun` is "input" or "output"."""
    items = signals if isinstance(signals, list | tuple | range) or np.ndim(signals) else [signals]
    indices = [k for item in items for k in _matching(item, labels, noun)]
    if not indices:
        raise ValueError(f"no {noun} is selected by {signals!r}")
    if len(set(indices)) < len(indices):
        raise ValueError(f"{signals!r} selects an {noun} twice")
    return indices


def _matching(item: Any, labels: list[str], noun: str) -> list[int]:
    """The indices that one name, index or slice stands for."""
    everything = list(range(len(labels)))
    if isinstance(item, slice):
        return everything[item]
    if isinstance(item, str):
        # As in `control.interconnect`, "u" stands for u[0], u[1], ...
        parts = [k for k in everything if labels[k].startswith(f"{item}[")]
        if item not in labels and not parts:
            known = _listed(labels, everything)
            raise ValueError(f"the model has no {noun} named {item!r}; its {noun}s are {known}")
        return [labels.index(item)] if item in labels else parts
    if not _is_integer(item) or isinstance(item, bool):
        raise TypeError(f"an {noun} is chosen by its name or its index, not by {item!r}")
    if not -len(labels) <= item < len(labels):
        raise ControlDimension(f"there is no {noun} {item}: the model has {len(labels)}")
    return [everything[item]]


def _listed(labels: list[str], indices: list[int]) -> str:
    """The names at these indices, for a message."""
    more = f" and {len(indices) - _MOST_NAMES} more" if len(indices) > _MOST_NAMES else ""
    return ", ".join(labels[k] for k in indices[:_MOST_NAMES]) + more


def _subsystem(sys: Any, rows: list[int], columns: list[int]) -> Any:
    """These outputs and inputs, in the same kind of object.

    Not ``sys[rows, columns]``, which may drop states and renames the system.
    """
    if isinstance(sys, scipy.signal.ZerosPolesGain):  # it has one channel
        return sys
    if isinstance(sys, tuple):
        part = _subsystem(checked_tuple(sys, 0), rows, columns)
        return part.A, part.B, part.C, part.D, *sys[4:]
    inputs, outputs = _labels(sys)
    names = {"inputs": [inputs[k] for k in columns], "outputs": [outputs[k] for k in rows]}
    if isinstance(sys, ct.TransferFunction):
        num, den = (
            [[entries[row, column].copy() for column in columns] for row in rows]
            for entries in (sys.num_array, sys.den_array)
        )
        return ct.TransferFunction(num, den, sys.dt, name=sys.name, **names)
    B, C, D = sys.B[:, columns], sys.C[rows], sys.D[np.ix_(rows, columns)]
    if isinstance(sys, DescriptorSystem):
        return DescriptorSystem(sys.A, B, C, D, sys.E, sys.dt)
    states = sys.state_labels if len(sys.state_labels) == sys.nstates else None
    return ct.StateSpace(
        sys.A, B, C, D, sys.dt, name=sys.name, states=states, remove_useless_states=False, **names
    )
