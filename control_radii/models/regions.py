"""Stability regions, and their boundaries as images of the imaginary axis."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..linalg.arrays import Array
from ..linalg.boundary import IMAGINARY_AXIS, Boundary, Timebase
from .checks import number


class Region(ABC):
    """An open set of the complex plane in which the poles must stay. `&` intersects two.

    References
    ----------
    [GSV02]_ Genin, Ştefan and Van Dooren, §2 and (3).
    """

    @abstractmethod
    def boundaries(self) -> tuple[Boundary, ...]:
        """Curves such that the region is where each has a positive `depth`."""

    @property
    def is_bounded(self) -> bool:
        """Whether the region lies in a disc."""
        return any(boundary.c for boundary in self.boundaries())

    def contains(self, points: Array | complex) -> Array:
        """Return whether each point lies strictly inside."""
        values = np.asarray(points, dtype=complex)
        return np.asarray(np.all([b.depth(values) > 0 for b in self.boundaries()], axis=0))

    def __and__(self, other: Region) -> Region:
        if not isinstance(other, Region):
            return NotImplemented
        return Intersection(self, other)


@dataclass(frozen=True)
class HalfPlane(Region):
    """The half-plane Re λ < −decay, where modes die out faster than exp(−decay · t).

    References
    ----------
    [GSV02]_ Genin, Ştefan and Van Dooren, (3), for the radius in any region.

    Examples
    --------
    >>> round(cr.stability_radius([[-3.0]], region=cr.HalfPlane(decay=1)).value, 6)
    2.0
    """

    decay: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "decay", number(self.decay, "decay"))

    def boundaries(self) -> tuple[Boundary, ...]:
        return (Boundary(1.0, -self.decay, 0.0, 1.0),)

    def __str__(self) -> str:
        return f"the half-plane Re s < {-self.decay:g}" if self.decay else "the left half-plane"


@dataclass(frozen=True)
class Disc(Region):
    """The disc abs(λ − center) < radius, with a real center.

    In discrete time, ``Disc(exp(-decay * dt))`` asks for a decay rate.

    References
    ----------
    [GSV02]_ Genin, Ştefan and Van Dooren, (3), for the radius in any region.

    Examples
    --------
    >>> round(cr.stability_radius([[0.5]], dt=True, region=cr.Disc(0.8)).value, 6)
    0.3
    """

    radius: float = 1.0
    center: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", number(self.radius, "radius", above=0.0))
        object.__setattr__(self, "center", number(self.center, "center"))

    def boundaries(self) -> tuple[Boundary, ...]:
        # λ = center + radius · (1 + jω)/(1 − jω)
        return (Boundary(self.radius - self.center, self.radius + self.center, -1.0, 1.0),)

    def __str__(self) -> str:
        if (self.radius, self.center) == (1, 0):
            return "the unit disc"
        return f"the disc of radius {self.radius:g} about {self.center:g}"


@dataclass(frozen=True)
class Sector(Region):
    """The sector −Re λ > damping · abs(λ) of the s-plane, with 0 ≤ damping < 1.

    References
    ----------
    [GSV02]_ Genin, Ştefan and Van Dooren, (3), for the radius in any region.

    Examples
    --------
    >>> region = cr.Sector(damping=0.5) & cr.HalfPlane(decay=0.1)
    >>> region.contains([-1 + 1j, -1 + 2j]).tolist()
    [True, False]
    """

    damping: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "damping", number(self.damping, "damping", least=0.0, below=1.0))

    def boundaries(self) -> tuple[Boundary, ...]:
        if not self.damping:
            return (IMAGINARY_AXIS,)
        # The edges are the half-axes, turned into the left half-plane by arcsin(damping).
        rotation = complex(math.sqrt(1 - self.damping**2), self.damping)
        return (
            Boundary(rotation, 0.0, 0.0, 1.0, (0.0, math.inf)),
            Boundary(rotation.conjugate(), 0.0, 0.0, 1.0, (-math.inf, 0.0)),
        )

    def __str__(self) -> str:
        return f"the sector of damping ratios above {self.damping:g}"


@dataclass(frozen=True)
class Intersection(Region):
    """The points that lie in both regions."""

    first: Region
    second: Region

    def boundaries(self) -> tuple[Boundary, ...]:
        return tuple(dict.fromkeys(self.first.boundaries() + self.second.boundaries()))

    def __str__(self) -> str:
        return f"{self.first} and {self.second}"


def chosen_region(region: Region | None, dt: Timebase) -> Region:
    """The user's region, or the usual one of the time base."""
    if region is None:
        return Disc() if dt else HalfPlane()
    if not isinstance(region, Region):
        raise TypeError(
            f"region must be a HalfPlane, Disc or Sector, or several joined by &, not {region!r}"
        )
    return region
