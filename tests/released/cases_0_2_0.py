"""What 0.2.0 added to the stored objects, made with nothing but its interface."""

import control as ct
import numpy as np
from released.cases import PASSIVE, SAMPLED

import control_radii as cr

s = ct.tf("s")
m, k = cr.Parameter("m", 2, percent=20), cr.Parameter("k", 10, range=(6, 15))
c, lag = cr.Parameter("c", 0.4, percent=40), cr.Dynamics("lag", bound=0.25)
PID = 8 + 20 / s + 5 * s / (0.01 * s + 1)
LOOP = 1 / (m * s**2 + 1.5 * s + k) / (0.05 * s + 1) * PID
MOBILITY = s / (m * s**2 + c * s + k)
SATELLITE = ct.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)

SAVED = {"form": cr.to_ph(PASSIVE), "form_discrete": cr.to_ph(SAMPLED)}

MODELS = {
    "uncertain_loop": lambda: cr.feedback(1, LOOP, inputs="r", outputs="e"),
    "uncertain_mobility": lambda: MOBILITY,
    "uncertain_improper": lambda: c + m * s + k / s,
    "uncertain_dynamics": lambda: cr.feedback(LOOP * (1 + lag)),
    "uncertain_sampled": lambda: cr.uncertain_tf([1, c], [1, -0.2 * m], 0.1),
    "uncertain_states": lambda: cr.uncertain_ss(
        [[0, 1], [-k / m, -c / m]], [[0], [1 / m]], np.eye(2), 0
    ),
}

PICKLED = MODELS | {
    "parameter": lambda: k,
    "dynamics": lambda: cr.Dynamics("wide", 1, 2, bound=0.5),
    "expression": lambda: k / m + 1,
    "uncertain_stability": lambda: cr.stability_radius(cr.feedback(LOOP)),
    "uncertain_region": lambda: cr.stability_radius(MOBILITY, region=cr.HalfPlane(0.05)),
    "uncertain_performance": lambda: cr.performance_radius(cr.feedback(1, LOOP), level=1.5),
    "uncertain_gain": lambda: cr.worst_case_gain(cr.feedback(1, LOOP * (1 + lag))),
    "uncertain_passivity": lambda: cr.passivity_radius(MOBILITY),
    "uncertain_response": lambda: cr.radius_response(cr.feedback(LOOP), omega=[1, 2, 4]),
    "disk": lambda: cr.loop_margin(ct.tf(25, [1, 10, 10, 10])),
    "disk_uncertain": lambda: cr.loop_margin(LOOP),
    "disk_channels": lambda: cr.loop_margin(SATELLITE, np.eye(2)),
    "port_hamiltonian_discrete": lambda: cr.to_ph(SAMPLED),
    "proof": lambda: cr.verify(cr.stability_radius(PASSIVE)),
    "sweep": lambda: cr.sweep(cr.stability_radius, [PASSIVE, SAMPLED]),
}
