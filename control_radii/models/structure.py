"""Which entries of [[A, B], [C, D]] a perturbation may change."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse.linalg
from control.exception import ControlDimension

from ..linalg.arrays import Array, frobenius, spectral_norm
from ..linalg.gramians import input_normal_states
from ..linalg.realization import Realization
from .admission import SystemLike, admit
from .checks import numeric

# Up to this number of parameters, the norm of a user's map comes from its dense Gram matrix, of at
# most 32 MB. Beyond it Lanczos iteration is used.
_DENSE_PARAMETERS = 2000


@dataclass(frozen=True, eq=False)
class Structure:
    """Perturbations [[ΔA, ΔB], [ΔC, ΔD]] = apply(Z), measured by the norm of Z.

    Parameters
    ----------
    apply : callable
        A real linear map from arrays of `shape` to matrices shaped like [[A, B], [C, D]].
    adjoint : callable
        Its adjoint. It is checked against `apply` on random arrays.
    shape : tuple of int
        The shape of Z.

    References
    ----------
    [FGL21]_ Fazzi, Guglielmi and Lubich, (1.5).

    Examples
    --------
    One parameter that scales B and C alike:

    >>> pattern = np.array([[0.0, 1.0], [1.0, 0.0]])
    >>> tied = cr.Structure(lambda z: z[0] * pattern, lambda M: [np.sum(M * pattern)], (1,))
    >>> sys = ct.ss(-1, 0.5, 0.5, 0)
    >>> radius = cr.passivity_radius(
    ...     sys, kind="bounded_real", field="real", norm="fro", perturb=tied)
    >>> round(radius.value, 6)
    0.5
    """

    apply: Callable[[Array], Any]
    adjoint: Callable[[Array], Any]
    shape: tuple[int, ...]
    # (left, right) if `between` made it, which lets it be treated as a full block and be pickled.
    _factors: tuple[Array, Array] | None = None

    def __post_init__(self) -> None:
        if not (callable(self.apply) and callable(self.adjoint)):
            raise TypeError("apply and adjoint must be functions")
        shape = tuple(int(size) for size in np.atleast_1d(self.shape))
        if not shape or min(shape) < 1:
            raise ControlDimension(f"shape must be positive sizes, not {self.shape!r}")
        object.__setattr__(self, "shape", shape)
        # Test ⟨apply(Z), M⟩ = ⟨Z, adjoint(M)⟩. A wrong adjoint fails for almost all Z and M, and by
        # far more than the relative 1e-10 that is left for rounding.
        rng = np.random.default_rng(0)
        for _ in range(3):
            Z = rng.standard_normal(shape)
            image = numeric(self.apply(Z.copy()), "the result of apply")
            if image.ndim != 2 or np.iscomplexobj(image):
                raise ControlDimension("apply must return a real matrix like [[A, B], [C, D]]")
            M = rng.standard_normal(image.shape)
            back = numeric(self.adjoint(M.copy()), "the result of adjoint")
            if back.shape != shape:
                raise ControlDimension(f"adjoint must return shape {shape}, not {back.shape}")
            forward, backward = float(np.sum(image * M)), float(np.sum(Z * back))
            if abs(forward - backward) > 1e-10 * frobenius(image) * frobenius(M):
                raise ValueError(
                    f"adjoint is not the adjoint of a linear apply: sum(apply(Z) * M) is "
                    f"{forward:.6g}, but sum(Z * adjoint(M)) is {backward:.6g}"
                )

    @classmethod
    def between(cls, left: Any, right: Any) -> Structure:
        """Return the structure left · Z · right, whose radii in the 2-norm are found globally."""
        left, right = np.atleast_2d(numeric(left, "left"), numeric(right, "right"))
        apply, adjoint = partial(_sandwich, left, right), partial(_sandwich, left.T, right.T)
        return cls(apply, adjoint, (left.shape[1], right.shape[0]), _factors=(left, right))

    @classmethod
    def gramian(cls, sys: SystemLike) -> Structure:
        """Return changes of C for which ‖Z‖_F is the H2 norm of the change in a stable `sys`."""
        model = admit(sys, needs_states=True).model
        model.require_state_space("the Gramian weighting")
        if not (model.boundary.depth(np.linalg.eigvals(model.core.A)) > 0).all():
            raise ValueError("the Gramian weighting needs a stable A; use nearest_stable first")
        n, (p, m) = model.core.n, model.core.D.shape
        states = input_normal_states(model.core, discrete=model.discrete)[0] @ model.to_core
        return cls.between(np.eye(n + p)[:, n:], np.pad(states, ((0, 0), (0, m))))


def _sandwich(left: Array, right: Array, Z: Array) -> Array:
    """left · Z · right. Pickles of 0.1.0 import it by this name."""
    return np.asarray(left @ Z @ right)


@dataclass(frozen=True, eq=False)
class Pattern:
    """Any structure, resolved for one model, as [[ΔA, ΔB], [ΔC, ΔD]] = left · embed(Z) · right.

    `embed` is the identity for a full block, and multiplies entrywise by `mask` if there is one.
    For a `custom` structure it is the user's map, cut down to the rows and columns that it can
    change. `description` says in words what is perturbed.
    """

    left: Array
    right: Array
    description: str
    mask: Array | None = None
    custom: Structure | None = None
    # Whether Z holds entries of the matrices themselves, as for letters or a mask.
    is_plain: bool = False

    @property
    def is_block(self) -> bool:
        """Whether Z is a full matrix between `left` and `right`."""
        return self.mask is None and self.custom is None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of Z."""
        return self.custom.shape if self.custom else (self.left.shape[1], self.right.shape[0])

    def embed(self, Z: Array) -> Array:
        """The matrix between `left` and `right`, for the parameters Z."""
        if self.custom:
            return np.asarray(self.left.T @ _complexified(self.custom.apply, Z) @ self.right.T)
        return Z if self.mask is None else Z * self.mask

    def restrict(self, M: Array) -> Array:
        """The adjoint of `embed`."""
        if self.custom:
            return _complexified(self.custom.adjoint, self.left @ M @ self.right)
        return self.embed(M)

    def apply(self, Z: Array) -> Array:
        """[[ΔA, ΔB], [ΔC, ΔD]]."""
        return _sandwich(self.left, self.right, self.embed(Z))

    def adjoint(self, M: Array) -> Array:
        """The adjoint of `apply`, which takes a gradient in the matrices to one in Z."""
        return self.restrict(_sandwich(self.left.T, self.right.T, M))

    def parameters_of(self, change: Array) -> Array:
        """The Z of least norm among those that minimize ‖apply(Z) − change‖_F."""
        if self.is_plain:
            return self.adjoint(change)
        if not self.custom:
            return np.asarray(np.linalg.pinv(self.left) @ change @ np.linalg.pinv(self.right))
        operator = scipy.sparse.linalg.LinearOperator(
            (change.size, int(np.prod(self.shape))),
            lambda z: self.apply(z.reshape(self.shape)).ravel(),
            lambda image: self.adjoint(image.reshape(change.shape)).ravel(),
            dtype=change.dtype,
        )
        # The tolerances are a few eps: iterate until rounding stops progress.
        solution = scipy.sparse.linalg.lsqr(operator, change.ravel(), atol=1e-15, btol=1e-15)[0]
        return np.asarray(solution).reshape(self.shape)

    @cached_property
    def support(self) -> Array:
        """The entries of [[A, B], [C, D]] that can change."""
        if self.is_plain and self.mask is None:
            return np.outer(self.left.any(axis=1), self.right.any(axis=0))
        # Random positive parameters, so that almost surely no entry vanishes by cancellation.
        return np.asarray(self.apply(np.random.default_rng(0).uniform(1, 2, self.shape)) != 0)

    def letters(self, n: int) -> str:
        """The matrices that can change."""
        parts = Realization.from_block(self.support, n).matrices
        return "".join(letter for letter, part in zip("ABCD", parts, strict=True) if part.any())

    @cached_property
    def embed_norm(self) -> float:
        """The operator norm of `embed`, max ‖embed(Z)‖_F/‖Z‖_F."""
        if not self.custom:
            return 1.0
        size = int(np.prod(self.shape))

        def gram(z: Array) -> Array:
            """embed* embed, whose largest eigenvalue is the square of that norm."""
            return self.restrict(self.embed(z.reshape(self.shape))).ravel()

        if size <= _DENSE_PARAMETERS:
            return float(np.sqrt(spectral_norm(np.array([gram(unit) for unit in np.eye(size)]))))
        operator = scipy.sparse.linalg.LinearOperator((size, size), gram, dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        # A Ritz value is too small if anything. Lower bounds are divided by it, so round it up.
        return float(np.sqrt(scipy.sparse.linalg.eigsh(operator, 1, v0=start)[0][0])) * (1 + 1e-10)


def _complexified(function: Callable[[Array], Any], value: Array) -> Array:
    """A user's real linear map, applied to a copy of a real or complex array."""
    result = np.asarray(function(value.real.copy()), dtype=float)
    if np.iscomplexobj(value):
        result = result + 1j * np.asarray(function(value.imag.copy()), dtype=float)
    return result


def letters_of(perturb: str) -> str:
    """The validated letters, in order."""
    if not perturb or set(perturb.upper()) - set("ABCD"):
        raise ValueError(f"perturb must consist of the letters A, B, C and D, not {perturb!r}")
    return "".join(letter for letter in "ABCD" if letter in perturb.upper())


def sub_block(perturb: Any) -> str:
    """The letters, if they form a rectangle in [[A, B], [C, D]]; otherwise empty."""
    letters = letters_of(perturb) if isinstance(perturb, str) else ""
    return letters if letters in ("A", "B", "C", "D", "AB", "CD", "AC", "BD", "ABCD") else ""


def pattern_of(perturb: Any, system: Realization) -> Pattern:
    """Resolve letters, a mask or a `Structure` for a model of this size."""
    n, (p, m) = system.n, system.D.shape
    shape = (n + p, n + m)
    custom = perturb if isinstance(perturb, Structure) else None
    if isinstance(perturb, str):
        chosen = np.array([letter in letters_of(perturb) for letter in "ABCD"]).reshape(2, 2)
        mask = np.repeat(np.repeat(chosen, [n, p], axis=0), [n, m], axis=1)
        description = ", ".join(letters_of(perturb))
    elif custom:
        mask = np.asarray(custom.apply(np.random.default_rng(0).uniform(1, 2, custom.shape))) != 0
        description = "the parameters Z of the given structure"
    else:
        if not (isinstance(perturb, np.ndarray | list | tuple) or scipy.sparse.issparse(perturb)):
            raise TypeError(
                f"perturb must be letters of 'ABCD', a boolean mask or a Structure, not {perturb!r}"
            )
        entries = numeric(perturb, "the mask")
        if not np.isin(entries, (0, 1)).all():
            raise ValueError("a mask must be boolean; for weights use Structure.between")
        mask, description = entries != 0, f"{int(entries.sum())} entries chosen by a mask"
    if mask.shape != shape:
        raise ControlDimension(
            f"perturb must cover [[A, B], [C, D]], of shape {shape}, but has shape {mask.shape}"
        )
    if custom and custom._factors:
        return Pattern(*custom._factors, description=description)
    rows, columns = mask.any(axis=1), mask.any(axis=0)
    inner = mask[rows][:, columns]
    left, right = np.eye(shape[0])[:, rows], np.eye(shape[1])[columns]
    inner_mask = None if custom or inner.all() else inner
    return Pattern(left, right, description, mask=inner_mask, custom=custom, is_plain=not custom)
