"""Coordinates z for a change [ΔC, ΔD], in which the metric is a weighted Euclidean norm.

    [ΔC, ΔD] = Z · basis,    Z = layout.expand(z),    distance = ‖weights · z‖.

The basis makes the metric diagonal. The layout restricts Z, to a reciprocal change or to a mask.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ...engine.response import Response
from ...linalg.arrays import Array, adjoint
from ...linalg.gramians import dominant_directions, input_normal_basis
from ...models.model import Model
from ...models.structure import Pattern
from .form import Form
from .metric import Metric


class Layout:
    """A linear map from parameters of this `shape` to the matrix Z; here they are its entries."""

    # Whether the map treats every column of Z alike.
    is_by_rows = True

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def expand(self, parameters: Array) -> Array:
        """Z for these parameters."""
        return parameters

    def gather(self, stack: Array) -> Array:
        """The adjoint of `expand`, for each matrix of a stack."""
        return stack


class Symmetric(Layout):
    """Z has a row for each entry of G, and the rows of (i, j) and (j, i) are one parameter.

    Each of the two gets it with the weight 1/√2, so that ‖Z‖_F is the norm of the parameters.
    """

    def __init__(self, ports: int, columns: int) -> None:
        i, j = np.triu_indices(ports)
        super().__init__((len(i), columns))
        self.upper, self.lower = i * ports + j, j * ports + i
        self.source = np.zeros(ports**2, dtype=int)
        self.source[self.upper] = self.source[self.lower] = np.arange(len(i))
        self.weight = np.where(i == j, 1.0, math.sqrt(0.5))[:, None]

    def expand(self, parameters: Array) -> Array:
        return np.asarray((parameters * self.weight)[self.source])

    def gather(self, stack: Array) -> Array:
        return np.asarray((stack[:, self.upper] + stack[:, self.lower]) * (0.5 / self.weight))


class Spanned(Layout):
    """Z is a combination of given matrices."""

    is_by_rows = False

    def __init__(self, matrices: Array) -> None:
        super().__init__((len(matrices),))
        self.matrices = matrices

    def expand(self, parameters: Array) -> Array:
        return np.tensordot(parameters, self.matrices, 1)

    def gather(self, stack: Array) -> Array:
        return np.tensordot(stack, self.matrices.conj(), ((1, 2), (1, 2)))


class Patterned(Layout):
    """Z is the last rows of a mask or a `Structure`."""

    is_by_rows = False

    def __init__(self, pattern: Pattern, outputs: int) -> None:
        super().__init__(pattern.shape)
        self.pattern, self.above = pattern, len(pattern.left) - outputs

    def expand(self, parameters: Array) -> Array:
        return self.pattern.apply(parameters)[self.above :]

    def gather(self, stack: Array) -> Array:
        return np.array([self.pattern.adjoint(np.pad(M, ((self.above, 0), (0, 0)))) for M in stack])


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The compact [ΔC, ΔD] is Z · basis, where z lists the layout's parameters as reals."""

    form: Form
    basis: Array
    layout: Layout
    # With a band: the norm in it of each coordinate, whose norm over all frequencies is 1.
    band_weights: Array | None = None
    # What the result adds to its description of what was perturbed.
    note: str = ""
    # False if changes along weakly controllable states are left out.
    is_complete: bool = True
    # With a band: the factor of the H2 norm over all frequencies, which is ‖z‖.
    everywhere: Array | None = None

    @property
    def is_complex(self) -> bool:
        return not self.form.compact.system.is_real

    @cached_property
    def weights(self) -> Array:
        """The metric is ‖weights · z‖."""
        weights = 1.0 if self.band_weights is None else self.band_weights
        return np.repeat(np.broadcast_to(weights, self.layout.shape).ravel(), 1 + self.is_complex)

    @cached_property
    def functions(self) -> Response:
        """F, with ΔG = Z · F up to its shape."""
        return self.form.with_outputs(self.basis)

    def parameters(self, z: Array) -> Array:
        """z in the layout's shape; for a complex model, pairs of reals become complex numbers."""
        return (z.view(complex) if self.is_complex else z).reshape(self.layout.shape)

    def change(self, z: Array) -> Array:
        """The compact [ΔC, ΔD] of z."""
        return np.asarray(self.layout.expand(self.parameters(z)) @ self.basis)

    def pull_back(self, gradients: Array) -> Array:
        """Rows r with r · z = Re ⟨gradient, Z⟩, for a stack of gradients."""
        gathered = self.layout.gather(gradients if self.is_complex else gradients.real)
        flat = np.ascontiguousarray(gathered.reshape(len(gradients), math.prod(self.layout.shape)))
        return flat.astype(complex).view(float) if self.is_complex else flat

    def normals(self, ports: Array, F: Array) -> Array:
        """Rows r with r · z = Re ⟨ports[k], Z · F[k]⟩."""
        ports = ports.reshape(len(ports), len(self.form.outputs), F.shape[-1])
        if not self.is_complex:
            ports, F = (np.concatenate([M.real, M.imag], axis=-1) for M in (ports, F))
        return self.pull_back(ports @ adjoint(F))


def patterned_coordinates(form: Form, model: Model, pattern: Pattern) -> Coordinates:
    """The parameters of a mask or a `Structure`, in their Frobenius norm."""
    return Coordinates(form, model.channels()[1], Patterned(pattern, model.core.outputs))


def entry_coordinates(form: Form, model: Model, letters: str) -> Coordinates:
    """The user's own entries of C, of D or of both."""
    system = form.compact.system
    to_working = np.eye(system.n) if form.has_shared_poles else model.right
    basis = scipy.linalg.block_diag(to_working, np.eye(system.inputs))
    basis = basis[np.repeat(["C" in letters, "D" in letters], [system.n, system.inputs])]
    return Coordinates(form, basis, Layout((system.outputs, len(basis))))


def h2_coordinates(form: Form, metric: Metric, weakest: float) -> Coordinates:
    """Coordinates whose functions F are orthonormal in H2 over all frequencies.

    D is among them if the metric weighs it. Directions in which the Gramian's factor has σ ≤
    weakest · σ1 are left out.
    """
    system, n = form.compact.system, form.compact.system.n
    states, is_complete = input_normal_basis(metric.everywhere[:n, :n], weakest)
    size = np.diag(metric.everywhere)[n:].real
    basis = scipy.linalg.block_diag(states, np.eye(system.inputs)[size > 0] / (size.max() or 1.0))
    count = len(states) * (form.whole.system.n // n if n else 1)
    note = f"along the {count} controllable directions" * (len(states) < n)
    layout = Layout((system.outputs, len(basis)))
    return Coordinates(form, basis, layout, note=note, is_complete=is_complete)


def spanned_by(plain: Coordinates, changes: Array, metric: Metric, weakest: float) -> Coordinates:
    """Orthonormal coordinates for the combinations of `changes`, each of norm about 1."""
    images = (changes @ metric.everywhere).reshape(len(changes), plain.form.outputs.size)
    combinations, is_complete = dominant_directions(images, weakest)
    layout = Spanned(np.tensordot(combinations, changes, 1))
    basis = np.eye(changes.shape[2])
    return replace(plain, basis=basis, layout=layout, is_complete=plain.is_complete and is_complete)


def aligned_with_band(coordinates: Coordinates, metric: Metric) -> Coordinates:
    """Orthonormal coordinates, rotated until the band's metric is diagonal too."""
    layout = coordinates.layout
    if metric.omega is None or not len(coordinates.weights):
        return coordinates
    changes = layout.matrices if isinstance(layout, Spanned) else coordinates.basis
    images = (changes @ metric.factor).reshape(len(changes), -1)
    U, sigma, _ = np.linalg.svd(images, full_matrices=images.shape[1] < len(images))
    sigma, changes = np.pad(sigma, (0, len(U) - len(sigma))), np.tensordot(adjoint(U), changes, 1)
    coordinates = replace(coordinates, band_weights=sigma, everywhere=metric.everywhere)
    if isinstance(layout, Spanned):
        return replace(coordinates, layout=Spanned(changes))
    return replace(coordinates, basis=changes)
