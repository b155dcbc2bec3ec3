"""Where to look next: the Δ that signals suggest, the parameter to split, and first guesses."""

from __future__ import annotations

import numpy as np

from ..engine.climb import local_maxima
from ..engine.response import Response
from ..linalg.arrays import Array, largest_singular_values
from .layout import Box, Layout
from .witness import Witness

# A range that is relatively narrower than this is lost in rounding.
NARROWEST_BOX = 1e-7
# Guesses are made at this many peaks, among about this many frequencies.
PEAKS, _FREQUENCIES = 3, 60
# A basis of the Hermitian 2 × 2 matrices.
_HERMITIAN = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])


def splittable(layout: Layout, box: Box) -> Array:
    """Which blocks are real, with a range that can still be halved."""
    centre, half = (box.high + box.low) / 2, (box.high - box.low) / 2
    return np.asarray(layout.is_real & (half > NARROWEST_BOX * np.abs(centre)) & (half > 1e-100))


def block_to_split(layout: Layout, box: Box, signals: Array) -> int | None:
    """The parameter whose signals are strongest; None if there is none left."""
    power = np.bincount(np.r_[layout.z_block, layout.w_block], signals.diagonal().real)
    candidates = np.flatnonzero(splittable(layout, box))
    return int(candidates[power[candidates].argmax()]) if candidates.size else None


def single_signal(layout: Layout, signals: Array) -> Array:
    """A covariance of rank one with the same ‖z̃‖² − ‖w̃‖² in each of the three strongest blocks.

    Where no scalings exist, `signals` has these at 0 or above, but mixes several signals. One that
    has them is closed by a Δ in the box, which is why μ equals its bound for three complex blocks.
    Two signals span four real dimensions of covariance, so one direction changes none of the three.
    """
    owner = np.r_[layout.z_block, layout.w_block]
    strongest = np.argsort(-np.bincount(owner, signals.diagonal().real))[:3]
    weights = (owner == strongest[:, None]) * np.r_[layout.z_block * 0 + 1, layout.w_block * 0 - 1]
    powers, vectors = np.linalg.eigh(signals)
    first, *others = (vectors * np.sqrt(np.maximum(powers, 0.0))).T[::-1][: len(layout.w_block)]
    for other in (x for x in others if x.any()):
        pair = np.column_stack([first, other])
        forms = pair.conj().T @ (weights[:, :, None] * pair)
        free = np.linalg.svd(np.einsum("bij,kji->bk", forms, _HERMITIAN).real)[2][-1]
        values, turns = np.linalg.eigh(np.tensordot(free, _HERMITIAN, 1))
        small, large = np.argsort(np.abs(values))
        first = pair @ turns[:, small] * np.sqrt(1 - values[small] / values[large])
    return np.outer(first, first.conj())


def suggested(layout: Layout, box: Box, signals: Array) -> list[Array]:
    """The blocks within the box that best take z to w, from the covariance of [z̃; w̃]."""
    centre, half = (box.high + box.low) / 2, (box.high - box.low) / 2
    p, deltas = len(layout.z_copy), []
    for b, (z, w) in enumerate(zip(layout.z, layout.w, strict=True)):
        cross = signals[p + w[:, :, None], z[:, None, :]].sum(axis=0)
        if layout.is_real[b]:
            fit = cross.real / (signals.diagonal().real[z].sum() or 1.0)
            deltas.append(centre[b] + half[b] * np.clip(fit, -1, 1))
        else:
            deltas.append(half[b] * cross / (np.linalg.norm(cross) or 1.0))
    return deltas


def guesses(
    layout: Layout, response: Response, span: tuple[float, float], margin: float
) -> tuple[list[Witness], float]:
    """Corners at the ends and at the peaks of the balanced gain, and the largest such gain.

    They have this `margin` if some block is held, since the gain then says little about it.
    """
    box, found = layout.box(1.0), []
    omega = np.array(span[:1]) if span[0] == span[1] else response.starts(_FREQUENCIES)
    M = response(omega)
    sized = M * ((box.high - box.low) / 2)[layout.z_block, None]
    sized = np.array([z[:, None] * X / w for X in sized for z, w in [layout.balancing(X)]])
    gain = largest_singular_values(sized)
    peaks = sorted(local_maxima(gain).tolist(), key=lambda k: -gain[k])[:PEAKS]
    for k in (k for k in dict.fromkeys([*peaks, 0, len(omega) - 1]) if gain[k] > 0):
        U, _, Vh = np.linalg.svd(sized[k])
        signals = np.r_[U[:, 0], Vh[0].conj()]
        deltas = suggested(layout, box, np.outer(signals, signals.conj()))
        for b in np.flatnonzero(layout.is_real):
            deltas[b] = layout.reach[b, int(deltas[b].item() > 0), None, None]
        if layout.grows.all():
            reach = np.abs(np.linalg.eigvals(layout.assembled(deltas) @ M[k])).max()
            margin = 1 / max(reach, gain[k] / 100)
        sizes = np.where(layout.grows, margin, 1.0)
        deltas = [delta * size for delta, size in zip(deltas, sizes, strict=True)]
        found.append(Witness(margin, response, float(omega[k]), deltas))
    return found, float(gain.max())
