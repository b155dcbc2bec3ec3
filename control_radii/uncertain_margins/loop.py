"""From an uncertain model to the loop M that its elements see, and the bracket of that loop."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse.csgraph

from ..engine.evidence import reciprocal
from ..engine.response import Response
from ..engine.search import maximize
from ..linalg.arrays import Array
from ..linalg.boundary import Boundary, boundary_of
from ..linalg.conditioning import conditioned
from ..linalg.precise import Pencil
from ..linalg.realization import Realization
from ..measures.gain import Gain, complex_perturbation
from ..models.regions import Region, chosen_region
from ..uncertain.element import Element
from ..uncertain.form import Form
from ..uncertain.limits import require_channels
from ..uncertain.rational import limbs
from ..uncertain.realization import is_rounded
from ..uncertain.reduction import RANK_ROUNDING
from ..uncertain.system import UncertainSystem
from .bracket import Bracket, Obstacle
from .layout import Block, Layout
from .search import Search
from .witness import Witness, shares

# The name of the block that closes the model's own ports; an element's name is never empty.
GAIN_BLOCK = ""
# One complex block needs no search, so it is always solved this closely.
_ONE_BLOCK_TOL = 1e-8
# At how many frequencies M is measured for its units.
_PROBES = 24
# The exact matrices go into the choice of states with this many doubles for each entry.
_LIMBS = 3


def growing(element: Element, copies: int) -> Block:
    return Block(
        element.name, element.is_real, copies, element.rows, element.columns, element.reach
    )


def held_at(size: float) -> Callable[[Element, int], Block]:
    """Blocks that stay at this multiple of their stated range."""

    def block(element: Element, copies: int) -> Block:
        low, high = element.reach
        return growing(element, copies)._replace(reach=(size * low, size * high), grows=False)

    return block


def gain_block(form: Form, radius: float, grows: bool) -> Block:
    """A gain of 1/radius is the singularity of this block around the model's own ports."""
    return Block(GAIN_BLOCK, False, 1, form.inputs, form.outputs, (-radius, radius), grows)


@dataclass(frozen=True, eq=False)
class Loop:
    """M on each boundary of a region; without responses if no element is in any loop."""

    layout: Layout
    responses: list[Response]

    @classmethod
    def of(
        cls,
        system: UncertainSystem,
        block_of: Callable[[Element, int], Block] = growing,
        gain: Block | None = None,
        region: Region | None = None,
    ) -> Loop:
        form, dt = system._form, system.dt
        lft, n = form.lft, form.states
        # The graph's nodes are the states, the model's ports as one, and the copies.
        z, w = ([np.full(len(x), n + 1 + k) for k, x in enumerate(side)] for side in lft.channels())
        rows = np.concatenate([np.arange(n), np.full(form.outputs, n), *z])
        columns = np.concatenate([np.arange(n), np.full(form.inputs, n), *w])
        is_entry = lft.matrix.astype(bool) & (bool(gain) | np.outer(rows != n, columns != n))
        is_entry, is_live = on_cycles(is_entry, rows, columns)
        counts = Counter(copy for k, copy in enumerate(lft.copies) if is_live[n + 1 + k])
        blocks = [gain] if gain and is_live[n] else []
        layout = Layout(blocks + [block_of(*item) for item in counts.items()])
        if not layout.grows.any():
            return cls(layout, [])
        require_channels(max(len(layout.z_copy), len(layout.w_copy)))
        live = np.where(is_entry, lft.matrix, 0)[np.ix_(is_live[rows], is_live[columns])]
        parts, n = limbs(live, _LIMBS), int(is_live[:n].sum())
        boundaries = [b for b in chosen_region(region, dt).boundaries() if b.span[1] != 0]
        left, right = _evening(Realization.from_block(parts[0], n), layout, boundaries[0])
        B, C = parts[:, :n, n:] * right, left[:, None] * parts[:, n:, :n]
        D, rounding = left[:, None] * parts[0, n:, n:] * right, 2 * RANK_ROUNDING
        pencil = Pencil(
            None, parts[:, :n, :n], B, C, D, rounding=rounding * is_rounded(system._node)
        )
        core = conditioned(pencil, boundary_of(dt)).core
        return cls(layout, [Response(core, boundary) for boundary in boundaries])

    @property
    def is_stable(self) -> bool:
        """Whether the poles of M are inside the region beyond doubt, as the scalings assume."""
        return all((r.spectrum.sides(r.boundary) > 0).all() for r in self.responses)

    def bracket(
        self, tol: float, effort: float, seeds: Sequence[Bracket] = (), **options: Any
    ) -> Bracket:
        """The least margin at which the loop is singular. `seeds` are known to be singular."""
        if not self.responses:
            return Bracket(math.inf)
        if not self.is_stable:
            return Bracket(0.0, obstacle=Obstacle.ROUNDING)
        block = self.layout.blocks[0]
        if len(self.layout.blocks) == block.copies == 1 and not block.is_real:
            return self._one_block(min(tol, _ONE_BLOCK_TOL))
        spans = [(response, response.span) for response in self.responses]
        search = Search(self.layout, spans, tol, effort, **options)
        for seed in seeds:
            zeros = [np.zeros((block.rows, block.columns)) for block in self.layout.blocks]
            deltas = [
                seed.deltas.get(b.name, x) for b, x in zip(self.layout.blocks, zeros, strict=True)
            ]
            search.offer(Witness(seed.margin, self.responses[0], seed.omega, deltas))
        search.run()
        found = self._found(search.proven, search.witness, search.ties())
        return replace(found, obstacle=search.obstacle)

    def _one_block(self, tol: float) -> Bracket:
        size, result = self.layout.reach[0, 1], Bracket(math.inf)
        for response in self.responses:
            peak = maximize(response, Gain(*response.system.D.shape), tol / 2)
            gain, delta = complex_perturbation(peak.G if peak.G.imag.any() else peak.G.real)
            witness = None
            if delta is not None:
                witness = Witness(1 / (gain * size), response, peak.omega, [delta])
            result = result.combined(self._found(reciprocal(peak.bound) / size, witness))
        return replace(result, obstacle=Obstacle.ROUNDING)

    def _found(
        self, lower: float, witness: Witness | None, ties: Sequence[Witness] = ()
    ) -> Bracket:
        if witness is None:
            return Bracket(float(lower))
        names = [block.name for block in self.layout.blocks]
        weights = np.mean([shares(self.layout, each) for each in (witness, *ties)], axis=0)
        return Bracket(
            float(min(lower, witness.margin)),
            float(witness.margin),
            witness.omega,
            witness.response.boundary,
            dict(zip(names, witness.deltas, strict=True)),
            dict(zip(names, weights.tolist(), strict=True)),
        )


def on_cycles(matrix: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """The entries that lie on a cycle, and the nodes that remain. The determinant stays."""
    count = max(rows.max(), columns.max()) + 1
    i, j = np.nonzero(matrix)
    graph = scipy.sparse.csr_array((np.ones(len(i)), (rows[i], columns[j])), (count, count))
    labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")[1]
    matrix = matrix & (labels[rows][:, None] == labels[columns])
    return matrix, np.bincount(rows, matrix.any(axis=1), count) > 0


def _evening(system: Realization, layout: Layout, boundary: Boundary) -> tuple[Array, Array]:
    """Units for the channels of each copy that make the peaks of M comparable."""
    response = Response(system.rescaled(system.balancing()), boundary)
    size = np.nan_to_num(np.abs(response(response.starts(_PROBES))).max(axis=0), posinf=0.0)
    return layout.evening(size)
