"""Seeded loops that are wired by name, sampled, or asked about in a band, and their oracle.

A plant is a function from its constants to matrices, which takes floats or `Parameter`s.
The oracle closes the loop of one member with NumPy and SciPy alone, and sweeps it densely.
"""

import itertools
import math

import control as ct
import numpy as np
import scipy.linalg
from formula_oracle import zoomed_peak

import control_radii as cr


def decades(rng, low, high):
    return float(10 ** rng.uniform(low, high))


def servo(rng):
    """A mass on a weak spring, or a free one, from micrograms to tonnes."""
    mass, w = decades(rng, -9, 3), decades(rng, -1, 4)
    constants = {"m": mass, "c": mass * w * decades(rng, -3, -0.5), "g": decades(rng, -3, 3)}
    spring = mass * w**2 * rng.choice([0, 0.05])

    def matrices(m, c, g):
        return [[0, 1], [-spring / m, -c / m]], [[0], [g / m]], [[1, 0]]

    unit = mass * w**2 / constants["g"]
    return constants, matrices, w, (0.3 * unit, 0.03 * unit * w, 0.8 * unit / w)


def stiff(rng):
    """A lag behind an actuator that may be a thousand times faster."""
    w = decades(rng, -3, 3)
    constants = {"tau": 3 / w, "fast": decades(rng, -3.5, -1) / w, "k": decades(rng, -4, 4)}

    def matrices(tau, fast, k):
        return [[-1 / tau, k / tau], [0, -1 / fast]], [[0], [1 / fast]], [[1, 0]]

    return constants, matrices, w, (3 / constants["k"], 1.5 * w / constants["k"], 0.0)


def shaft(rng):
    """The speed of a motor that drives a load through a lightly damped shaft."""
    J, w, zeta = decades(rng, -7, 1), decades(rng, 0, 3), decades(rng, -4, -1)
    mode = w * rng.uniform(2, 8)
    constants = {"Jm": J, "Jl": J * decades(rng, -0.5, 0.5), "k": J * mode**2 / 2}
    d = zeta * J * mode

    def matrices(Jm, Jl, k):
        A = [[0, 1, -1], [-k / Jm, -d / Jm, d / Jm], [k / Jl, d / Jl, -d / Jl]]
        return A, [[0], [1 / Jm], [0]], [[0, 1, 0]]

    return constants, matrices, w, (2 * J * w, 0.3 * J * w**2, 0.0)


def converter(rng):
    """A buck converter under a slow integrator."""
    L, C = decades(rng, -6, -4), decades(rng, -5, -3)
    quality, w = decades(rng, 0, 1.3), 1 / math.sqrt(L * C)
    constants = {"L": L, "C": C, "R": math.sqrt(L / C) * quality, "V": rng.uniform(5, 48)}

    def matrices(L, C, R, V):
        return [[0, -1 / L], [1 / C, -1 / (R * C)]], [[V / L], [0]], [[0, 1]]

    return constants, matrices, w, (0.0, 0.3 * w / quality / constants["V"], 0.0)


PLANTS = [servo, stiff, shaft, converter]
QUESTIONS = ["stability", "gain", "performance", "mu", "passivity"]


class Loop:
    """A PID around a plant, in continuous or sampled time, and one question about it.

    The question is about S, except that passivity in a band is asked of T = 1 − S.
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([20, seed])
        self.family = PLANTS[seed % len(PLANTS)]
        self.constants, self.matrices, self.rate, (kp, ki, kd) = self.family(rng)
        names = rng.permutation(list(self.constants))[: rng.integers(1, 4)].tolist()
        self.ranges = {
            name: tuple(self.constants[name] * (1 + rng.uniform(0.02, 0.4, 2) * [-1, 1]))
            for name in names
        }
        self.method = rng.choice(["", "", "zoh", "zoh", "zoh", "bilinear", "backward_diff"])
        self.dt = decades(rng, -4, -0.7) / self.rate if self.method else 0
        self.question = QUESTIONS[seed // len(PLANTS) % len(QUESTIONS)]
        self.band = None
        if self.question == "passivity":
            self.band = rng.choice([0, 0.01]) * self.rate, self.rate * decades(rng, -1.7, -0.3)
        elif self.question in ("gain", "performance") and rng.random() < 0.7:
            low, high = sorted(self.rate * 10 ** rng.uniform(-1.5, 1, 2))
            self.band = low * (rng.random() < 0.7), high if rng.random() < 0.7 else math.inf
        self.error = rng.uniform(0.02, 0.15) * (rng.random() < 0.25)
        lag = 10 * self.rate
        A, C = np.diag([0, -lag]), [[ki, -kd * lag**2]]
        keep = slice(2 if kd else 1)
        self.K = ct.ss(A[keep, keep], np.ones((2, 1))[keep], np.array(C)[:, keep], kp + kd * lag)
        if self.dt:
            # Forward Euler keeps the integrator exactly at z = 1.
            A, B, C, D = self.K.A, self.K.B, self.K.C, self.K.D
            slow = np.diag(1 / (1 + self.dt * -A.diagonal()))
            self.K = ct.ss(slow, slow @ B * self.dt, C, D, self.dt)
        self.level = None
        if self.question == "performance":
            self.level = self.peak({}) * (1 + decades(rng, -1.5, 0.3))

    def model(self):
        declared = {k: cr.Parameter(k, self.constants[k], range=r) for k, r in self.ranges.items()}
        P = cr.uncertain_ss(*self.matrices(**self.constants | declared), 0)
        P = P.sample(self.dt, self.method) if self.dt else P
        P = P * (1 + self.error * cr.Dynamics("delta")) if self.error else P
        blocks = [
            cr.uncertain_ss(P, inputs="u", outputs="y"),
            ct.ss(self.K, inputs="e", outputs="u"),
            ct.summing_junction(["r", "-y"], "e"),
        ]
        return cr.interconnect(blocks, inputs="r", outputs=["e", "y"])

    def ask(self, effort=1.0):
        T, options = self.model(), {"progress": False, "effort": effort}
        if self.question == "stability":
            return cr.stability_radius(T, **options)
        if self.question == "passivity":
            return cr.passivity_radius(T, band=self.band, outputs="y", **options)
        if self.question == "mu":
            return cr.robust_performance(0.5 * T, outputs="e", **options)
        options |= {"band": self.band, "outputs": "e"}
        if self.question == "gain":
            return cr.worst_case_gain(T, **options)
        return cr.performance_radius(T, level=self.level, **options)

    def _plant(self, values):
        """(A, B, C, D) of one member; in discrete time (A − I)/dt and B/dt, which keep digits."""
        constants = self.constants | {k: x for k, x in values.items() if k != "delta"}
        A, B, C = (np.array(M, dtype=float) for M in self.matrices(**constants))
        A, scale = scipy.linalg.matrix_balance(A, permute=False)
        B, C, n, h = np.linalg.solve(scale, B), C @ scale, len(A), self.dt
        if self.method == "zoh":
            mean = scipy.linalg.expm(np.block([[A * h, np.eye(n)], [np.zeros((n, 2 * n))]]))[:n, n:]
            return A @ mean, mean @ B, C, np.zeros((1, 1))
        step = h * (0.5 if self.method == "bilinear" else 1.0)
        inverse = np.linalg.inv(np.eye(n) - step * A)
        return inverse @ A, inverse @ B, C @ inverse, step * C @ inverse @ B

    def _shifted(self, sys):
        if not self.dt:
            return sys.A, sys.B, sys.C, sys.D
        return (sys.A - np.eye(sys.nstates)) / self.dt, sys.B / self.dt, sys.C, sys.D

    def _open_loop(self, values):
        parts = [self._plant(values), self._shifted(self.K)]
        if "delta" in values:
            parts.append(self._shifted(1 + self.error * values["delta"]))
        return parts

    def poles(self, values):
        """Those of the closed loop: s, or (z − 1)/dt."""
        L = math.prod(ct.ss(*part) for part in self._open_loop(values))
        return np.linalg.eigvals(L.A - L.B @ L.C / (1 + L.D))

    def is_stable(self, values):
        poles = self.poles(values)
        return bool((2 * poles.real + self.dt * abs(poles) ** 2 < 0).all())

    def _extreme(self, values, function):
        """The greatest function(L) in the band, by a sweep that zooms in on its highest peaks."""
        parts, h = self._open_loop(values), self.dt
        low, high = self.band or (0, math.inf)
        low, high = max(low, 1e-6 * self.rate), min(high, math.pi / h if h else 1e9 * self.rate)

        def sweep(omega):
            s, L = (np.expm1(1j * omega * h) / h if h else 1j * omega)[:, None, None], 1
            for A, B, C, D in parts:
                L = L * (C @ np.linalg.solve(s * np.eye(len(A)) - A, B + 0 * s) + D)[:, 0, 0]
            return function(L)

        poles = self.poles(values)
        poles = np.log1p(poles * h + 1e-300j) / h if h else poles
        near = abs(poles.imag[:, None] + poles.real[:, None] * np.linspace(-3, 3, 13)).ravel()
        omega = np.unique(np.clip(np.r_[near, np.geomspace(low, high, 300)], low, high))
        heights = sweep(omega)
        padded = np.r_[-np.inf, heights, -np.inf]
        peaks = np.flatnonzero((heights >= padded[:-2]) & (heights >= padded[2:]))
        best = heights.max()
        # Rounding makes many peaks on a flat asymptote, which must not crowd out the true ones.
        rise = heights - np.minimum(padded[:-2], padded[2:])
        peaks = [k for k in peaks if rise[k] > 1e-12 * abs(heights[k])]
        for k in sorted(peaks, key=lambda k: -heights[k])[:5]:
            best = max(best, zoomed_peak(sweep, omega, k))
        return best

    def peak(self, values):
        return self._extreme(values, lambda L: 1 / abs(1 + L)) if self.is_stable(values) else np.inf

    def holds(self, values, level, slack):
        """Whether the member has the property, with this relative slack in its favour."""
        if not self.is_stable(values):
            return False
        if self.question == "passivity":
            return self._extreme(values, lambda L: -np.cos(np.angle(L / (1 + L)))) < slack
        return level is None or self.peak(values) < level * (1 + slack)

    def members(self, size, worst):
        """The corners, points inside, and the ray to the worst case."""
        rng, names = self.rng, list(self.ranges)
        nominal = np.array([self.constants[name] for name in names])
        low, high = nominal + size * (np.array([self.ranges[n] for n in names]).T - nominal)
        corners = list(itertools.product([0, 1], repeat=len(names)))
        points = list(low + np.r_[corners, rng.random((8, len(names)))] * (high - low))
        if worst and all(math.isfinite(worst[name]) for name in names):
            points.append(np.clip([worst[name] for name in names], low, high))
        for point in points:
            values = dict(zip(names, point.tolist(), strict=True))
            if self.error:
                a = self.rate * decades(rng, -1.5, 1.5)
                allpass = ct.ss(-a, 1, -2 * a, 1)
                allpass = allpass.sample(self.dt, "bilinear") if self.dt else allpass
                values["delta"] = rng.choice([-1, 1]) * size * allpass
            yield values

    def faults(self, result):
        """What brute force holds against the result."""
        size, level, reached = min(result.lower, 1e6), self.level, self.level
        is_claimed, is_attained = result.lower > 0, result.upper < math.inf
        if self.question in ("gain", "mu"):
            is_claimed, is_attained = is_attained, is_claimed
            size, level, reached = 1.0, result.upper, result.lower
        if self.question == "mu":
            size, level, reached = 1 / result.upper, 2 * level, 2 * reached
        for values in self.members(size, result.worst) if is_claimed else ():
            if not self.holds(values, level, 1e-7):
                yield f"the bound is false at {values}"
                break
        is_checked = is_attained and result.code != "division_by_zero"
        # The oracle cannot resolve a pole as near to the boundary as that of a worst case.
        beyond = {
            name: x + 1e-6 * (x - self.constants[name]) if isinstance(x, float) else x * (1 + 1e-6)
            for name, x in (result.worst or {}).items()
        }
        if is_checked and all(self.holds(x, reached, -1e-6) for x in (result.worst, beyond)):
            yield f"nothing is wrong at the worst case {result.worst}"


def examine(seed, effort=1.0):
    """The faults of one trial, and what else is counted."""
    loop = Loop(seed)
    if not loop.is_stable({}):
        return {"family": "nominally unstable", "faults": []}
    result = loop.ask(effort)
    proof = cr.verify(result)
    return {
        "family": f"{loop.method or 'continuous'}{', band' * bool(loop.band)}",
        "faults": [*loop.faults(result), *[f"verify refutes it: {proof}"] * proof.refuted],
        "is_open": not result.exact,
        "is_proven": bool(proof),
    }


def random_diagram(seed):
    """(blocks(values), the arguments of `interconnect`, the elements) of a random block diagram.

    `blocks` takes the elements themselves, or a value for each.
    """
    rng = np.random.default_rng([21, seed])
    dt = rng.choice([0, 0, 0.1]).item()
    elements = {k: cr.Parameter(k, rng.uniform(0.5, 2), percent=30) for k in "abc"}
    elements["d"] = cr.Dynamics("d")
    count, is_named = int(rng.integers(2, 6)), rng.random() < 0.5
    shapes = rng.integers(1, 3, (count, 2)).tolist()
    kinds, draws = rng.integers(4, size=count), rng.normal(size=(count, 4, 2, 2))
    shapes = [(1, 1) if kind > 1 else shape for kind, shape in zip(kinds, shapes, strict=True)]
    outputs = [[f"y{k}_{i}" for i in range(p)] for k, (p, _) in enumerate(shapes)]
    sources = ["r", "w", *itertools.chain(*outputs)]
    inputs = [[f"u{k}_{j}" for j in range(m)] for k, (_, m) in enumerate(shapes)]
    feeds = {u: rng.permutation(sources)[: rng.integers(1, 3)].tolist() for u in np.hstack(inputs)}
    first, second = inputs[0][0], inputs[1][0]
    feeds[first], feeds[second] = ["r", outputs[-1][0]], ["w", outputs[0][0]]
    signs = {u: rng.choice([-1, 1], len(feed)).tolist() for u, feed in feeds.items()}

    def blocks(values):
        a, b, c, d = (values[name] for name in "abcd")
        is_plain, made = isinstance(a, float), []
        ss, tf = (ct.ss, ct.tf) if is_plain else (cr.uncertain_ss, cr.uncertain_tf)
        for k, ((p, m), (A, B, C, D)) in enumerate(zip(shapes, draws, strict=True)):
            names = {"inputs": inputs[k], "outputs": outputs[k], "name": f"G{k}"}
            if kinds[k] == 0:  # only the first block has feedthrough, so no loop is algebraic
                made.append(ct.ss(A, B[:, :m], C[:p], D[:p, :m] * (k == 0), dt, **names))
            elif kinds[k] == 1:
                rows = [[A[0, 0] - a, A[0, 1] / b], [c * a, A[1, 1]]]
                made.append(ss(rows, B[:, :m] * b, C[:p], np.zeros((p, m)), dt, **names))
            elif kinds[k] == 2:
                made.append(tf([a, c], [b, A[0, 0], c**2], dt, **names))
            else:
                made.append(ss(tf([c], [1, a], dt) * (1 + 0.5 * d), **names))
        return made

    if kinds[0] == 0:
        for u in inputs[0]:
            feeds[u] = [y if y not in outputs[0] else "r" for y in feeds[u]][:1]
    if is_named:
        sums = [
            ct.summing_junction(
                ["-" * (x < 0) + y for x, y in zip(signs[u], feed, strict=False)], u
            )
            for u, feed in feeds.items()
        ]
        arguments = {"inputs": ["r", "w"], "outputs": [outputs[-1][0], first, outputs[0][0]]}
        return lambda values: blocks(values) + sums, arguments, elements
    home = {name: f"G{name[1]}.{name}" for name in [*feeds, *sources[2:]]}
    connections = [
        [home[u], *[(f"G{y[1]}", y, 1.5 * x) for x, y in pairs]]
        for u, feed in feeds.items()
        if (pairs := [(x, y) for x, y in zip(signs[u], feed, strict=False) if y in home])
    ]
    inplist = [[home[u] for u, feed in feeds.items() if name in feed] for name in "rw"]
    outlist = ["-" + home[outputs[-1][0]], home[first], [home[outputs[0][0]], home[outputs[1][0]]]]
    arguments = {"connections": connections or False, "inplist": inplist, "outlist": outlist}
    return blocks, arguments, elements
