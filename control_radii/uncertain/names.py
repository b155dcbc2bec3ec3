"""The names and the time base of an uncertain model, as python-control's systems have them."""

from __future__ import annotations

from typing import Any, Self

import control as ct
import numpy as np
from control.exception import ControlDimension

from ..linalg.boundary import Timebase
from .expression import Node

Labels = list[str] | None


def custom_labels(labels: list[str], prefix: str) -> Labels:
    """The labels, or None if they are python-control's defaults, such as u[0], u[1], …"""
    return None if labels == [f"{prefix}[{k}]" for k in range(len(labels))] else labels


class Labelled:
    """The names that a formula carries along. Each is None unless the user has given it."""

    _node: Node
    dt: Timebase
    _inputs: Labels = None
    _outputs: Labels = None
    _states: Labels = None
    _name: str | None = None

    def _labelled(self, inputs: Labels, outputs: Labels) -> Self:
        """Set the signal names in place, and return self. Names that do not fit are dropped."""
        p, m = self._node.shape
        self._inputs = inputs if inputs and len(set(inputs)) == len(inputs) == m else None
        self._outputs = outputs if outputs and len(set(outputs)) == len(outputs) == p else None
        return self


class SystemNames(Labelled):
    """The part of the interface of `control.InputOutputSystem` that an `UncertainSystem` has."""

    @property
    def nstates(self) -> int:
        raise NotImplementedError

    noutputs = property(lambda self: self._node.shape[0], doc="The number of outputs.")
    ninputs = property(lambda self: self._node.shape[1], doc="The number of inputs.")

    @property
    def input_labels(self) -> list[str]:
        """The names of the inputs."""
        return list(self._inputs or (f"u[{k}]" for k in range(self.ninputs)))

    @property
    def output_labels(self) -> list[str]:
        """The names of the outputs."""
        return list(self._outputs or (f"y[{k}]" for k in range(self.noutputs)))

    @property
    def name(self) -> str:
        """What `interconnect` knows it by; a running number, as in python-control, if not given."""
        return self._name or str(vars(self).setdefault("_generic", ct.InputOutputSystem().name))

    @name.setter
    def name(self, name: str) -> None:
        self._name = name

    def update_names(
        self,
        *,
        inputs: Any = None,
        outputs: Any = None,
        name: Any = None,
        states: Any = None,
        input: Any = None,
        output: Any = None,
    ) -> None:
        """Name the system, its signals and its states, in place, as for a `StateSpace`."""
        inputs, outputs = (
            input if inputs is None else inputs,
            output if outputs is None else outputs,
        )
        if inputs is not None or outputs is not None:
            inputs, outputs = inputs or self.input_labels, outputs or self.output_labels
            # python-control checks the names, and expands a count or a single string.
            named = ct.ss([], [], [], np.zeros(self._node.shape), inputs=inputs, outputs=outputs)
            self._labelled(named.input_labels, named.output_labels)
        if states is not None:
            labels = ct.InputOutputSystem(states=states).state_labels
            if len(labels) != self.nstates:
                raise ControlDimension(f"states needs {self.nstates} different names")
            self._states = labels
        self._name = self._name if name is None else name

    def isctime(self, strict: bool = False) -> bool:
        """Whether time is continuous, or unless `strict`, unspecified."""
        return bool(ct.isctime(dt=self.dt, strict=strict))

    def isdtime(self, strict: bool = False) -> bool:
        """Whether time is discrete, or unless `strict`, unspecified."""
        return bool(ct.isdtime(dt=self.dt, strict=strict))

    def issiso(self) -> bool:
        """Whether it has one input and one output."""
        return self._node.shape == (1, 1)
