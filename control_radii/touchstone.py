"""From a Touchstone file to a passive model, with scikit-rf, for the command line."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .errors import ConvergenceError
from .linalg.arrays import largest_singular_values
from .models.neighbours import FitData, fit_response, to_vector_fitting
from .repair.passive import nearest_passive
from .results import Repair

# The reference for data whose own is not a constant resistance, which is all that a circuit has.
_OHMS = 50.0
# `auto_fit` starts from 9 poles, and each needs a sample.
_LEAST_SAMPLES = 10
# A fit may have a huge gain outside the data's band, and its repair is then far off inside it. A
# fit with nearly as many poles mostly does not, so the order is changed by these steps in turn.
_OTHER_ORDERS = (-1, 1, -2, 2, -4, 4)
# That ends once the passive model's rms error is ≤ _FAIR_GROWTH · (that of the first fit, or the
# least possible for active data if that is more), or ≤ _RESOLVED, which is −50 dB and about the
# accuracy of a network analyzer.
_FAIR_GROWTH = 2.0
_RESOLVED = 3e-3


class Errors(NamedTuple):
    """Against the data: the rms error as scikit-rf has it, and the largest of any entry."""

    rms: float
    largest: float

    def __str__(self) -> str:
        return f"rms {self.rms:.3g}, at most {self.largest:.3g} in any entry"


class Attempt(NamedTuple):
    """A fit with its repair, and the errors of both."""

    poles: int
    fit: Any
    repair: Repair
    before: Errors
    after: Errors


def is_touchstone(path: Path | None) -> bool:
    """Whether the name ends as that of a Touchstone file."""
    return bool(path and re.fullmatch(r"\.([syzgh]\d+p|ts)", path.suffix.lower()))


def read_network(path: Path) -> tuple[Any, bool]:
    """The `Network`, and whether it had to be referred to 50 ohms."""
    try:
        import skrf
    except ImportError as error:
        raise ImportError(
            "a Touchstone file needs scikit-rf: pip install 'control-radii[skrf]'"
        ) from error
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    network = skrf.Network()  # given the file itself, it would try to unpickle it first
    network.s_def = None  # so that the file's definition of the waves counts
    try:
        network.read_touchstone(str(path))
        network.s_def = network.s_def or "power"
        hertz, samples, z = np.asarray(network.f), np.asarray(network.s), np.asarray(network.z0)
    except Exception as error:
        raise ValueError(f"{path.name} cannot be read as a Touchstone file ({error})") from error
    if len(hertz) < 2 or not np.isfinite(samples).all() or hertz[0] < 0 or min(np.diff(hertz)) <= 0:
        raise ValueError(f"{path.name} needs finite data at two or more rising frequencies")
    if not (z.real > 0).all():
        raise ValueError(f"the reference impedances of {path.name} must have positive real parts")
    is_referred = bool(z.imag.any() or (z != z[0]).any())
    if is_referred:
        network.renormalize(_OHMS)
    return network, is_referred


def attempts(network: Any, poles: int | None, perturb: str) -> Iterator[Attempt]:
    """Passive models of the data: one of the order `poles`, or for None several if need be."""
    yield (first := _attempt(network, poles, perturb))
    least = first.after.rms
    # No passive model comes nearer to active data than their excess gain.
    excess = np.maximum(np.linalg.svd(network.s, compute_uv=False) - 1, 0)
    floor = float(np.linalg.norm(excess)) / len(excess) ** 0.5
    enough = max(_FAIR_GROWTH * max(first.before.rms, floor), _RESOLVED)
    for step in _OTHER_ORDERS if poles is None else ():
        if least > enough and 0 < first.poles + step < len(network.f):
            with contextlib.suppress(ConvergenceError):
                yield (other := _attempt(network, first.poles + step, perturb))
                least = min(least, other.after.rms)


def _attempt(network: Any, poles: int | None, perturb: str) -> Attempt:
    """Fit, and repair the fit with the least error in the band of the data."""
    fit, data = _fitted(network, poles), FitData("S", 2 * np.pi * network.f, network.s)
    # Also if it is passive: the margin of a repair covers the rounding of a circuit's values.
    repair = nearest_passive(fit, kind="bounded_real", perturb=perturb, band=data.band)
    before, after = (_errors(each, data) for each in (fit, to_vector_fitting(repair, fit)))
    return Attempt(repair.system.nstates // network.nports, fit, repair, before, after)


def _fitted(network: Any, poles: int | None) -> Any:
    """A `VectorFitting` of the S parameters, of the order `poles`, or for None an automatic one."""
    from skrf.vectorFitting import VectorFitting

    samples = len(network.f)
    if poles is None and samples < _LEAST_SAMPLES:
        poles = samples - 1
    if poles is not None and not 0 < poles < samples:
        raise ValueError(f"--poles must be from 1 to {samples - 1}, as there are {samples} samples")
    fit = VectorFitting(network)
    # Its warnings are about passivity and convergence; the report has the facts on both.
    with warnings.catch_warnings(action="ignore"):
        if poles is None:
            fit.auto_fit()
        else:
            # Start from complex pairs and one real pole, or two if the order is even and above 2.
            real = poles % 2 or 2 * (poles > 2)
            fit.vector_fit(n_poles_real=real, n_poles_cmplx=(poles - real) // 2)
    return fit


def data_gain(network: Any) -> float:
    """The largest singular value of the samples."""
    return float(largest_singular_values(network.s).max())


def _errors(fit: Any, data: FitData) -> Errors:
    """How far a fit is from the samples."""
    response = fit_response(fit, data.omega)
    return Errors(data.rms_error(response), float(np.abs(response - data.samples).max()))
