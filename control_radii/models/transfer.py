"""State-space form of a transfer function, whatever its units."""

from __future__ import annotations

import control as ct
import numpy as np

from .checks import EPS, Array, numeric
from .realization import Realization, frobenius, parallel, power_of_two

_Entries = dict[tuple[int, int], tuple[Array, Array]]


def realize(sys: ct.TransferFunction) -> tuple[Realization, tuple[Array, ...]]:
    """Return a minimal proper part, and the coefficients of λ, λ², ... beyond it."""
    shape = (sys.noutputs, sys.ninputs)
    entries: _Entries = {
        (i, j): (
            numeric(sys.num_array[i, j], "the numerator"),
            numeric(sys.den_array[i, j], "the denominator"),
        )
        for i, j in np.ndindex(*shape)
    }
    time = 1.0 if sys.isdtime(strict=True) else _time_scale(entries)
    parts = []
    polynomial: list[Array] = []
    for (i, j), (num, den) in entries.items():
        unit = np.outer(np.eye(shape[0])[i], np.eye(shape[1])[j])
        quotient, part = _companion(num, den, time)
        parts.append(part.balanced().between(unit[:, [j]], unit[[i]]))
        for power, coefficient in enumerate(quotient[-2::-1], start=1):
            if power > len(polynomial):
                polynomial.append(np.zeros(shape))
            polynomial[power - 1] = polynomial[power - 1] + unit * coefficient / time**power
    A, B, C, D = _minimal(parallel(parts)).matrices
    return Realization(A * time, B * time, C, D), tuple(polynomial)


def _time_scale(entries: _Entries) -> float:
    """The geometric mean of the nonzero poles."""
    logarithm, count = 0.0, 0
    for _, den in entries.values():
        trimmed = np.abs(np.trim_zeros(den))
        logarithm += np.log(trimmed[-1]) - np.log(trimmed[0])
        count += len(trimmed) - 1
    return float(power_of_two(np.exp(logarithm / max(count, 1))))


def _companion(num: Array, den: Array, time: float) -> tuple[Array, Realization]:
    """Quotient and controller form in the variable λ/time.

    Written out because `tf2ss` and `polydiv` drop coefficients below fixed thresholds.
    """
    if not num.any():
        return np.zeros(1), Realization.static(np.zeros((1, 1)))
    n = len(den) - 1
    num = np.concatenate([np.zeros(max(n + 1 - len(num), 0)), num])
    rest = num / den[0] * time ** (np.arange(len(num) - 1, -1, -1.0) - n)
    den = den / den[0] * time ** -np.arange(n + 1.0)
    quotient = np.zeros(len(num) - n, dtype=np.result_type(rest, den))
    rest = rest.astype(quotient.dtype)
    for k in range(len(quotient)):
        quotient[k] = rest[k]
        before = np.abs(rest[k : k + n + 1])
        rest[k : k + n + 1] -= quotient[k] * den
        rest[k : k + n + 1] *= np.abs(rest[k : k + n + 1]) > 2 * EPS * before
    A = np.eye(n, k=-1, dtype=den.dtype)
    A[:1] = -den[1:]
    C = rest[len(quotient) :].reshape(1, n)
    return quotient, Realization(A, np.eye(n, 1), C, quotient[-1:].reshape(1, 1))


def _minimal(system: Realization) -> Realization:
    """python-control's `minreal`, accepted only if the response and its poles survive."""
    if not system.n or not system.is_real:
        return system
    if not system.C.any():
        return Realization.static(system.D)
    gain_in, gain_out = frobenius(system.B), frobenius(system.C)
    unit = ct.ss(system.A, system.B / gain_in, system.C / gain_out, 0 * system.D)
    poles = np.linalg.eigvals(system.A)
    # Probes lie close to each pole, where a mode that was wrongly dropped shows most.
    probes = poles + 1e-3 * np.exp(1j) * np.where(np.abs(poles) > 1e-12, np.abs(poles), 1.0)
    best = system
    for tol in (0.0, 1e-11):
        small = unit.minreal(tol)
        if small.nstates >= best.n:
            continue
        # What should be zero must not look like a tiny pole or residue.
        A, B, C = (
            M * (np.abs(M) > 8 * EPS * np.abs(M).max(initial=0))
            for M in (small.A, small.B, small.C)
        )
        trial = Realization(A, B * gain_in, C * gain_out, system.D)
        pairs = ((system.at(z), trial.at(z)) for z in probes)
        if all(frobenius(full - cut) <= 1e-9 * frobenius(full) for full, cut in pairs):
            best = trial
    return best
