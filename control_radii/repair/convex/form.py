"""The response as a linear function of [C, D], with repeated poles counted once.

G is the product of [C, D] and X = [(λI − A)⁻¹B; I]. A vector fit gives each input its own copy
of the same poles. Its entries are then the outputs of one small model with a single input, and
all work is done on that: a change is a matrix with one row for each entry of G.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...engine.response import Response
from ...linalg.arrays import Array
from ...linalg.realization import Realization


@dataclass(frozen=True, eq=False)
class Form:
    """A model, and the equivalent one on which the repair works.

    `whole` is the model. `compact` is the same or, if the inputs share their poles, the model with
    one input whose p · m outputs are the entries of G, row by row. In that case the states
    `copies[j]` of `whole` belong to input j, and are `scale[j]` times the compact ones.
    """

    whole: Response
    compact: Response
    copies: Array | None = None
    scale: Array | None = None

    @property
    def has_shared_poles(self) -> bool:
        return self.copies is not None

    @property
    def shape(self) -> tuple[int, int]:
        """(outputs, inputs) of the whole model."""
        return self.whole.system.outputs, self.whole.system.inputs

    @cached_property
    def outputs(self) -> Array:
        """The compact [C, D]."""
        return np.hstack([self.compact.system.C, self.compact.system.D])

    @cached_property
    def states(self) -> Response:
        """The response X = [(λI − A)⁻¹B; I] of the compact model."""
        return self.with_outputs(np.eye(self.outputs.shape[1]))

    @property
    def dc_value(self) -> Array:
        """G at s = 0, or at z = 1."""
        value = (self.outputs @ self.states.at(0.0)).reshape(self.shape)
        return np.asarray(value.real if self.compact.system.is_real else value)

    def to_constant(self, D: Array) -> Array:
        """The change after which G is this matrix at every frequency."""
        system = self.compact.system
        return np.asarray(np.pad(D.reshape(system.D.shape), ((0, 0), (system.n, 0))) - self.outputs)

    def with_outputs(self, outputs: Array) -> Response:
        """The compact model with another [C, D]."""
        system = self.compact.system
        return self.compact.of(system.with_ports(system.B, *np.hsplit(outputs, [system.n])))

    def evaluator(self, outputs: Array) -> Callable[[Array], Array]:
        """G as a function of frequency, for this compact [C, D]."""
        if not self.has_shared_poles:
            return self.with_outputs(outputs)
        return lambda omega: (self.states(omega)[:, :, 0] @ outputs.T).reshape(-1, *self.shape)

    def unfolded(self, change: Array) -> Array:
        """A compact [ΔC, ΔD] in the states of the whole model."""
        if self.copies is None:
            return change
        entries, n = change.reshape(*self.shape, -1), self.whole.system.n
        rows = np.zeros((len(entries), n + self.shape[1]), dtype=change.dtype)
        rows[:, self.copies], rows[:, n:] = entries[:, :, :-1] / self.scale, entries[:, :, -1]
        return rows

    def changed(self, change: Array) -> Response:
        """The whole model after a compact change."""
        system = self.whole.system
        C, D = np.hsplit(self.unfolded(change), [system.n])
        return self.whole.of(system.with_ports(system.B, system.C + C, system.D + D))


def form_of(response: Response, units: Array | None) -> Form:
    """The most compact `Form` of a response.

    Poles count as shared if each input controls a block of states of its own, and all blocks have
    exactly the same A and B in the user's units. `units` takes the states to those units. It is
    None if the user's states are not just multiples of these; then nothing is shared.
    """
    system, labels = response.system, response.spectrum.decoupled
    plain, (p, m) = Form(response, response), system.D.shape
    if units is None or m < 2 or not system.n:
        return plain
    owned = [np.flatnonzero(np.isin(labels, labels[column != 0])) for column in system.B.T]
    is_partition = np.array_equal(np.sort(np.concatenate(owned)), np.arange(system.n))
    if not is_partition or len({len(states) for states in owned}) > 1:
        return plain
    copies = np.array(owned)
    scale = 1 / units[copies]
    A = system.A[copies[:, :, None], copies[:, None, :]] * scale[:, None, :] / scale[:, :, None]
    b = system.B[copies, np.arange(m)[:, None]] / scale
    if (A[0] != A).any() or (b[0] != b).any():
        return plain
    C = (system.C[:, copies] * scale).reshape(p * m, -1)
    entries = Realization(A[0], b[0][:, None], C, system.D.reshape(-1, 1))
    return Form(response, Response(entries, response.boundary), copies, scale)
