"""A new radius: the least Δ = diag(δ₁, δ₂), complex, that destabilizes a 2 × 2 loop u = Δy."""

import numpy as np

from control_radii.engine.boundary_poles import instability
from control_radii.engine.evidence import Finding, reciprocal, zero_radius
from control_radii.engine.measure import Measure
from control_radii.engine.response import Response
from control_radii.engine.search import maximize
from control_radii.models.admission import admit
from control_radii.models.regions import chosen_region
from control_radii.results.outcomes import Outcome

LABELS = {"quantity": "Two-loop radius", "perturbed": "each loop on its own"}


class TwoLoops(Measure):
    """μ(G) = inf σ₁(D G D⁻¹) over positive diagonal D. The scalings are the entries of D²."""

    has_scalings, is_affine, is_lipschitz = True, True, False

    def scaling(self, G):  # the best D evens out the two couplings
        return np.abs([G[1, 0], G[0, 1]]) / (np.abs(G).max() or 1.0) + 1e-12

    def scaled(self, G, scalings):
        return G * np.sqrt(scalings[..., :, None] / scalings[..., None, :])

    def bounds(self, G, scalings):
        return np.linalg.norm(self.scaled(G, scalings), 2, axis=(1, 2))

    def values(self, G, floor=-np.inf):
        return self.bounds(G, np.reshape([self.scaling(M) for M in G], (-1, 2)))

    def errors(self, G, spread, values):
        return self.bounds(spread, np.reshape([self.scaling(M) for M in G], (-1, 2)))

    def form(self, level, scaling):  # G* D² G / level − level · D² is singular at a crossing
        return np.diag(np.r_[scaling / level, -level * scaling])


def two_loop_radius(sys, tol=1e-8):
    model, measure = admit(sys).model, TwoLoops()
    if model.core.D.shape != (2, 2) or model.polynomial:
        raise ValueError("the model must be proper, with two inputs and two outputs")
    region = chosen_region(None, model.dt)
    if reason := instability(model.core.spectrum, region):
        return zero_radius(np.zeros((2, 2)), sys, reason, **LABELS)
    peak = maximize(Response(model.core, model.boundary), measure, tol)
    finding = Finding(None, np.inf, reciprocal(peak.bound), peak.omega, model.boundary)
    U, _, Vh = np.linalg.svd(measure.scaled(peak.G, measure.scaling(peak.G)))
    turn = np.diag(np.exp(-1j * (np.angle(Vh[0]) + np.angle(U[:, 0]))))
    if gain := max(np.linalg.eigvals(turn @ peak.G), key=abs):
        finding = finding.attained_by(turn / gain, 1 / abs(gain), peak)
    reason = Outcome.POLE_ON_BOUNDARY.worded(noun="pole", region=region)
    return finding.radius(model.dt, tol, None, reason, **LABELS)
