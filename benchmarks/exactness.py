"""How often the real performance and passivity radii come out exact on random systems.

python benchmarks/exactness.py [COUNT]
"""

import sys

import control as ct
import numpy as np

import control_radii as cr


def random_system(rng, outputs, inputs, discrete):
    n = rng.integers(2, 9)
    A, B, C, D = (
        rng.standard_normal(shape)
        for shape in ((n, n), (n, inputs), (outputs, n), (outputs, inputs))
    )
    poles = np.linalg.eigvals(A)
    if discrete:
        A *= rng.uniform(0.5, 0.97) / np.abs(poles).max()
    else:
        A -= (poles.real.max() + rng.uniform(0.05, 0.8)) * np.eye(n)
    return ct.ss(A, B, C, 0.3 * D, discrete)


def performance(seed):
    rng = np.random.default_rng(seed)
    nz, nw, nu, ny = rng.integers(1, 4, 4)
    plant = random_system(rng, nz + ny, nw + nu, seed % 4 == 0)
    level = rng.uniform(1.1, 3) / cr.stability_radius(plant[:nz, :nw]).value
    return cr.performance_radius(plant, nu, ny, level=level, field="real")


def passivity(seed):
    rng = np.random.default_rng(seed)
    ports = rng.integers(1, 4)
    model = random_system(rng, ports, ports, seed % 4 == 0)
    gain, share = 1 / cr.stability_radius(model).value, rng.uniform(0.05, 0.6)
    if rng.integers(2):
        return cr.passivity_radius(model * ((1 - share) / gain), kind="bounded_real", field="real")
    lift = share * gain - cr.passivity_index(model).value
    return cr.passivity_radius(model + lift * np.eye(ports), field="real")


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    print(
        "| real radius | exact | gap under 5% on the rest | largest gap |\n"
        "| --- | --- | --- | --- |"
    )
    for function in (performance, passivity):
        radii = cr.sweep(function, range(count), n_jobs=-1, progress=False)
        gaps = np.array([1 - radius.lower / radius.upper for radius in radii if not radius.exact])
        print(
            f"| {function.__name__} | {count - len(gaps)} of {count} | "
            f"{(gaps < 0.05).sum()} of {len(gaps)} | {gaps.max(initial=0):.2g} |"
        )
