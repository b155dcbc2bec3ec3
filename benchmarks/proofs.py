"""CPU time of `verify` on random dense models and on a cascade. Run from the project's root."""

import functools
import time

import control as ct
import numpy as np

import control_radii as cr


def dense(states, ports, dt=0, mass=False):
    rng = np.random.default_rng(states)
    A = rng.standard_normal((states, states)) / states**0.5
    A = A / 2 if dt else A - 1.5 * np.eye(states)
    B, C = rng.standard_normal((states, ports)), rng.standard_normal((ports, states))
    if mass:
        E = np.eye(states) + 0.3 * rng.standard_normal(A.shape) / states**0.5
        return cr.DescriptorSystem(E @ A, E @ B, C, None, E)
    return ct.ss(A, B, C, np.eye(ports), dt)


def cascade(states):
    return functools.reduce(ct.series, [ct.ss(ct.tf([1, 1], [1, 1, 1]))] * (states // 2))


CASES = {
    "complex radius, one port": (lambda n: cr.stability_radius(dense(n, 1)), 200),
    "real radius, one port": (lambda n: cr.stability_radius(dense(n, 1), field="real"), 200),
    "complex radius, 3 ports, discrete": (lambda n: cr.stability_radius(dense(n, 3, 1)), 200),
    "passivity verdict, 3 ports": (lambda n: cr.check_passivity(dense(n, 3)), 200),
    "complex radius, 10 ports": (lambda n: cr.stability_radius(dense(n, 10)), 50),
    "complex radius, dense E": (lambda n: cr.stability_radius(dense(n, 1, mass=True)), 100),
    "complex radius of A": (lambda n: cr.stability_radius(dense(n, 1).A), 100),
    "cascade, bounded real": (lambda n: cr.check_passivity(cascade(n), kind="bounded_real"), 200),
}

if __name__ == "__main__":
    cr.verify(cr.stability_radius([[-1.0]]))  # a first call is slower
    for name, (compute, most) in CASES.items():
        cells = []
        for states in (n for n in (6, 20, 50, 100, 200) if n <= most):
            result = compute(states)
            start = time.process_time()
            cr.verify(result)
            cells.append(f"{time.process_time() - start:.2g}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
