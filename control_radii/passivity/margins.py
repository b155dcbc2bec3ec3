"""Test that a model has a given margin, by testing that a tightened model is passive."""

from __future__ import annotations

import numpy as np

from ..engine.response import Response
from ..linalg.arrays import Array
from ..linalg.realization import Realization
from ..measures.gain import Violation
from .allowance import Allowance
from .bands import Band, violated_bands
from .verdict import noise_floor


def tightened(system: Realization, kind: str, margin: float) -> Realization:
    """The model that is passive exactly if `system` has this margin.

    It is G − margin · I for positive realness, and G/(1 − margin) for bounded realness.
    """
    if kind == "positive_real":
        return system.offset(-margin * np.eye(system.inputs))
    return system.with_ports(system.B, system.C / (1 - margin), system.D / (1 - margin))


def bands_short_of(response: Response, kind: str, margin: float, hints: Array) -> list[Band]:
    """The bands in which a stable model lacks the margin; empty if it has it everywhere.

    If none is certain, each frequency that rounding leaves undecided is a band of zero width.
    `hints` are frequencies to be sampled in any case.
    """
    tight = response.of(tightened(response.system, kind, margin))
    allowance = Allowance(tight, Violation(kind, *response.system.D.shape))
    bands = violated_bands(tight, allowance, hints, noise_floor(tight, kind))
    return bands or [Band(omega, omega, omega, 0.0) for omega in allowance.undecided]
