"""A model in extended precision, whose states can be changed without changing the model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array
from .extended import padded, product, times, total
from .realization import Realization
from .spectrum import Spectrum


@dataclass(frozen=True, eq=False)
class Pencil:
    """E λx = A x + B u, y = C x + D u, with E, A, B and C in limbs (see `extended`).

    It is left · (the original pencil) · right. None stands for the identity, in E, `left` and
    `right`. Any invertible factors keep the transfer function, so they may be computed inaccurately
    as long as they are applied in extended precision. `rounding` is the relative error that the
    entries had to begin with.
    """

    E: Array | None
    A: Array
    B: Array
    C: Array
    D: Array
    left: Array | None = None
    right: Array | None = None
    rounding: float = 0.0

    @classmethod
    def of(cls, system: Realization, E: Array | None = None) -> Pencil:
        """The pencil of `system` and E. The remainder of its spectrum is the second limb of A."""
        (A, B, C, D), spectrum = system.matrices, system.spectrum
        limbs = A[None] if spectrum.remainder is None else np.array([A, spectrum.remainder])
        mass = None if E is None else E[None]
        return cls(mass, limbs, B[None], C[None], D, rounding=spectrum.rounding)

    @property
    def mass(self) -> Array:
        """The limbs of E."""
        return np.eye(self.A.shape[1])[None] if self.E is None else self.E

    def maps(self, scale: Array | None = None) -> tuple[Array, Array]:
        """(left, right) as matrices; with `scale`, those that `rescaled(scale)` would have."""
        scale = np.ones(self.A.shape[1]) if scale is None else scale
        if self.left is None or self.right is None:
            return np.diag(1 / scale), np.diag(scale)
        return self.left / scale[:, None], self.right * scale

    def rescaled(self, scale: Array) -> Pencil:
        """The pencil in the states x / scale, which is exact for powers of two."""
        rows, ratio = scale[:, None], scale / scale[:, None]
        E = None if self.E is None else self.E * ratio
        parts = self.A * ratio, self.B / rows, self.C * scale, self.D
        return Pencil(E, *parts, *self.maps(scale), self.rounding)

    def scaled(self, rows: Array, columns: Array) -> Pencil:
        """`transformed` for left = diag(rows) and right = diag(columns), both real."""
        limbs, rows = max(len(self.A), 2), rows[:, None]
        E, A = (times(times(M, rows, limbs), columns, limbs) for M in (self.mass, self.A))
        ports = times(self.B, rows, limbs), times(self.C, columns, limbs), self.D
        left, right = self.maps()
        return Pencil(E, A, *ports, left * rows, right * columns, self.rounding)

    def transformed(self, left: Array, right: Array, limbs: int = 2) -> Pencil:
        """(left · (λE − A) · right, left · B, C · right, D), in at least `limbs` limbs."""
        n, limbs = len(left), max(limbs, len(self.A))
        E, A, B, C = (padded(M, limbs) for M in (self.mass, self.A, self.B, self.C))
        wide = product(left[None], np.concatenate([E, A, B], axis=2), limbs)
        E, A, B = np.split(wide, [n, 2 * n], axis=2)
        tall = product(np.concatenate([E, A, C], axis=1), right[None], limbs)
        E, A, C = np.split(tall, [n, 2 * n], axis=1)
        if self.left is not None and self.right is not None:
            left, right = left @ self.left, self.right @ right
        return Pencil(E, A, B, C, self.D, left, right, self.rounding)

    def restricted(self, states: slice) -> Pencil:
        """The part of a block diagonal pencil that has these states."""
        E, A = (M[:, states, states] for M in (self.mass, self.A))
        ports = self.B[:, states], self.C[:, :, states], self.D
        left, right = self.maps()
        return Pencil(E, A, *ports, left[states], right[:, states], self.rounding)

    def inverted(self) -> Pencil:
        """The pencil (E, A − B D⁻¹ C, B D⁻¹, −D⁻¹ C, D⁻¹) of G⁻¹, for an invertible D.

        It has three limbs, since A − B D⁻¹ C may cancel heavily where D is small.
        """
        limbs, identity = 3, np.eye(len(self.D))
        gain = np.linalg.inv(self.D)[None]
        for _ in range(2):  # Newton's step X + X(I − DX) doubles the digits: 16, 32, all 48
            high, *low = product(self.D[None], gain, limbs)
            residual = total([identity, -high, *(-part for part in low)], limbs)
            gain = total([*gain, *product(gain, residual, limbs)], limbs)
        B, C = product(self.B, gain, limbs), -product(gain, self.C, limbs)
        loop = product(self.B, C, limbs)
        A = total([self.A[0], loop[0], *self.A[1:], *loop[1:]], limbs)
        return Pencil(self.E, A, B, C, gain[0], rounding=self.rounding)

    def rounded(self) -> Realization:
        """(E⁻¹A, E⁻¹B, C, D) in doubles, for an E close to the identity.

        The second limb of E⁻¹A is kept, as the `remainder` of the spectrum.
        """
        A, B = self.A, self.B[0]
        if self.E is not None:
            excess = total([self.E[0], -np.eye(len(B)), *self.E[1:]], 2)[0]
            # E⁻¹ = I − (E − I)E⁻¹, so only the small term is rounded.
            small = -excess @ np.linalg.solve(self.E[0], np.hstack([A[0], B]))
            A, B = total([A[0], small[:, : len(B)], *A[1:]], 2), B + small[:, len(B) :]
        remainder = A[1] if len(A) > 1 and A[1].any() else None
        return Realization(A[0], B, self.C[0], self.D, Spectrum(A[0], remainder, self.rounding))
