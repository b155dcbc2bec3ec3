"""Seeded uncertain models as engineers write them, and the search for a fault in their margins.

A family gives named constants in SI units, and a formula of them. The same formula runs on
`Parameter`s and on the oracle's fractions. One to eight of the constants become uncertain.
"""

import itertools
import math
from types import SimpleNamespace
from typing import NamedTuple

import control as ct
import formula_oracle as oracle
import numpy as np

import control_radii as cr


class Family(NamedTuple):
    constants: dict
    formula: object
    questions: tuple
    dt: float = 0
    rate: float = 1.0  # of the slowest decay, where a region is asked for


def decades(rng, low, high):
    return float(10 ** rng.uniform(low, high))


def resonator(rng):
    """A series or parallel circuit, from femtofarads up, perhaps with a negative resistance."""
    L, C, Q = decades(rng, -10, -1), decades(rng, -15, -4), decades(rng, 0, 5)
    R, kind = math.sqrt(L / C) / Q, rng.integers(4)
    constants = {"R": R, "L": L, "C": C, "Rn": R * rng.uniform(0.1, 0.9), "C0": 200 * C}
    constants["Rp"] = math.sqrt(L / C) * decades(rng, 0, 4)

    def formula(s, q, kit):
        if kind == 0:
            return q.R - q.Rn + q.L * s + 1 / (q.C * s)
        if kind == 1:
            return 1 / (q.R - q.Rn + q.L * s + 1 / (q.C * s)) + q.C0 * s
        if kind == 2:
            return q.C * s / (q.L * q.C * s**2 + q.R * q.C * s + 1) + 1 / q.Rp
        return q.R - q.Rn + q.L * s + 1 / (q.C * s + 1 / q.Rp)

    unused = [("C0", "Rp"), ("Rp",), ("Rn", "C0"), ("C0",)][kind]
    constants = {name: x for name, x in constants.items() if name not in unused}
    return Family(constants, formula, ("passivity",))


def ladder(rng):
    """A doubly terminated low-pass filter, by its chain of voltages and currents."""
    R, w, sections = decades(rng, 0, 4), decades(rng, 2, 9), rng.integers(1, 4)
    constants = {"Rs": R * decades(rng, -2, 0), "Rl": R * decades(rng, 0, 2)}
    for k in range(sections):
        constants |= {f"L{k}": R / w * rng.uniform(0.5, 2), f"C{k}": rng.uniform(0.5, 2) / (R * w)}

    def formula(s, q, kit):
        v, i = 1, 1 / q.Rl
        for k in range(sections):
            i = i + vars(q)[f"C{k}"] * s * v
            v = v + vars(q)[f"L{k}"] * s * i
        return 1 / (v + q.Rs * i)

    return Family(constants, formula, ("stability", "gain", "performance"))


def converter(rng):
    """A buck converter under a type III compensator."""
    L, C, V = decades(rng, -6, -4), decades(rng, -5, -3), rng.uniform(5, 48)
    w = 1 / math.sqrt(L * C)
    constants = {"L": L, "C": C, "R": math.sqrt(L / C) * decades(rng, 0, 2), "V": V}
    constants |= {"r": math.sqrt(L / C) * decades(rng, -2.5, -1), "k": w / V * rng.uniform(1, 3)}
    zero, pole = w * rng.uniform(0.4, 0.9), w * rng.uniform(20, 60)

    def formula(s, q, kit):
        plant = q.V / (q.L * q.C * s**2 + (q.L / q.R + q.r * q.C) * s + 1)
        return kit.close(plant * q.k * (1 + s / zero) ** 2 / s / (1 + s / pole) ** 2)

    return Family(constants, formula, ("stability", "gain", "performance", "disk"))


def drive(rng):
    """A motor and a load on an elastic shaft, in state space, under a PI speed controller."""
    J, w, zeta = decades(rng, -7, 1), decades(rng, 1, 3.5), decades(rng, -4, -1)
    constants = {"Jm": J, "Jl": J * decades(rng, -0.5, 1), "k": J * w**2, "d": 2 * zeta * J * w}
    constants |= {"kp": J * w * rng.uniform(0.3, 2), "lag": decades(rng, -2, -0.7) / w}
    reset = w * rng.uniform(0.01, 0.1)

    def formula(s, q, kit):
        A = [
            [0, 1, -1],
            [-q.k / q.Jm, -q.d / q.Jm, q.d / q.Jm],
            [q.k / q.Jl, q.d / q.Jl, -q.d / q.Jl],
        ]
        plant = kit.ss(A, [[0], [1 / q.Jm], [0]], [[0, 1, 0]])
        return kit.close(plant * (q.kp * (1 + reset / s)) / (q.lag * s + 1))

    return Family(constants, formula, ("stability", "gain", "disk", "decay"), rate=reset * zeta)


def inverted_by_hand(rng):
    """Mq″ + Cq′ + Kq = u, with M⁻¹ as adjugate over determinant."""
    mass, w, zeta = decades(rng, -9, 6), decades(rng, -1, 5), decades(rng, -3, 0)
    M0, M1, K, C = (X @ X.T + 0.2 * np.eye(2) for X in rng.normal(size=(4, 2, 2)))
    M0, M1, K, C = (X.tolist() for X in (M0, M1, K, C))
    constants = {"m": mass, "f": mass * rng.uniform(0.2, 1), "k": mass * w**2, "c": zeta * mass * w}

    def formula(s, q, kit):
        (a, b), (_, d) = ([q.m * M0[i][j] + q.f * M1[i][j] for j in (0, 1)] for i in (0, 1))
        det = a * d - b * b
        W = [[d / det, -b / det], [-b / det, a / det]]
        pairs = [(gain, X, j) for gain, X in ((q.k, K), (q.c, C)) for j in (0, 1)]
        rows = [[-g * (row[0] * X[0][j] + row[1] * X[1][j]) for g, X, j in pairs] for row in W]
        A = [[0, 0, 1, 0], [0, 0, 0, 1], *rows]
        return kit.ss(A, [[0], [0], [W[0][0]], [W[1][0]]], [[0, 0, 1, 0]])

    return Family(constants, formula, ("stability", "gain", "passivity"))


def sampled(rng):
    """Lags in z − 1, sampled up to 100,000 times faster than they move; open or in a loop."""
    h, count, is_loop = decades(rng, -5, -1), rng.integers(1, 6), rng.random() < 0.6
    constants = {f"a{k}": rng.uniform(1, 6) for k in range(count)}
    constants |= {"g": rng.uniform(0.1, 0.25)}

    def formula(z, q, kit):
        plant = q.g
        for k in range(count):
            a = vars(q)[f"a{k}"]
            plant = plant * (a * h) / (z - 1 + a * h)
        return kit.close(plant * h / (z - 1)) if is_loop else plant

    questions = ("stability", "gain", "performance") + ("disk",) * is_loop
    return Family(constants, formula, questions, h)


def modes(rng):
    """Lightly damped modes, close together: as a product, its expansion, or a sum."""
    w, zeta, count = decades(rng, -1, 9), decades(rng, -5, -1), rng.integers(1, 5)
    spacing, kind = decades(rng, -3, 0), int(rng.integers(3))
    constants = {f"w{k}": w * (1 + k * spacing) for k in range(count)}
    constants |= {f"z{k}": zeta * rng.uniform(0.5, 2) for k in range(count)}

    def formula(s, q, kit):
        pairs = [(vars(q)[f"w{k}"], vars(q)[f"z{k}"]) for k in range(count)]
        factors = [s * s * kit.one + 2 * z * w * s + w * w for w, z in pairs]
        if kind == 0:
            return w ** (2 * count) / math.prod(factors)
        if kind == 1:
            return w ** (2 * count) / (
                math.prod(factors[1:]) * (factors[0] - w * w) + w * w * math.prod(factors[1:])
            )
        return sum(w * s / factor for factor in factors)

    questions = ("stability", "gain", "damping") + ("passivity",) * 2 * (kind == 2)
    return Family(constants, formula, questions, rate=zeta / 4)


def chain(rng):
    """The mobility at the end of a chain of masses, from micrograms to tonnes."""
    mass, w, zeta = decades(rng, -9, 4), decades(rng, 0, 6), decades(rng, -4, -0.5)
    count, constants = rng.integers(1, 4), {}
    for k in range(count):
        sizes = (mass * np.array([1, 2 * zeta * w, w**2]) * rng.uniform(0.5, 2, 3)).tolist()
        constants |= dict(zip((f"m{k}", f"c{k}", f"k{k}"), sizes, strict=True))

    def formula(s, q, kit):
        impedance = None
        for j in range(count):
            m, c, k = (vars(q)[f"{name}{j}"] for name in "mck")
            link = c + k / s
            impedance = m * s + (link if impedance is None else 1 / (1 / link + 1 / impedance))
        return 1 / impedance

    return Family(constants, formula, ("passivity", "passivity", "gain", "stability"))


def positioner(rng):
    """A voice coil under PID, with unmodelled dynamics."""
    mass, w = decades(rng, -6, 2), decades(rng, 0, 4)
    constants = {"m": mass, "c": mass * w * decades(rng, -3, -1), "k": mass * w**2 / 30}
    size = rng.uniform(0.05, 0.3)

    def formula(s, q, kit):
        pid = mass * w**2 * (0.4 + 0.04 * w / s + s / w / (s / (12 * w) + 1))
        error = size * (s / w + 1) / (s / (8 * w) + 1) * kit.dynamics
        return kit.close(1 / (q.m * s**2 + q.c * s + q.k) * (1 + error) * pid)

    return Family(constants, formula, ("stability", "gain"))


FAMILIES = [
    resonator,
    ladder,
    converter,
    drive,
    inverted_by_hand,
    sampled,
    modes,
    chain,
    positioner,
]


def random_range(rng, x):
    """Ordinary, narrow, very wide, or on one side."""
    kind, (below, above) = rng.random(), rng.uniform(0.02, 0.5, 2).tolist()
    if kind < 0.15:
        below = above = decades(rng, -9, -3)
    elif kind < 0.27:
        below, above = 1 - decades(rng, -3, -0.3), decades(rng, 0, 6)
    elif kind < 0.35:
        below, above = (0, above) if rng.random() < 0.5 else (below, 0)
    return x * (1 - below), x * (1 + above)


class Trial:
    """One model and one question."""

    def __init__(self, seed, effort=1.0):
        self.effort = effort
        self.rng = rng = np.random.default_rng(seed)
        make = FAMILIES[seed % len(FAMILIES)]
        self.name, self.family = make.__name__, make(rng)
        self.question, constants = str(rng.choice(self.family.questions)), self.family.constants
        names = rng.permutation(list(constants))[: rng.integers(1, 9)].tolist()
        self.ranges = {name: random_range(rng, constants[name]) for name in names}
        self.level = None
        if self.question == "performance":
            self.level = oracle.peak(self.member({})) * (1 + decades(rng, -2, 0.5))

    def model(self, units=None, second=1.0):
        """With each parameter in its own unit, and time in units of `second`."""
        constants, dt = dict(self.family.constants), self.family.dt
        for name, (low, high) in self.ranges.items():
            unit = (units or {}).get(name, 1.0)
            declared = cr.Parameter(name, constants[name] / unit, range=(low / unit, high / unit))
            constants[name] = declared * unit if units else declared
        one = declared**0  # keeps python-control from multiplying certain factors out
        kit = SimpleNamespace(
            one=one,
            dynamics=cr.Dynamics("delta"),
            close=lambda L: L if self.question == "disk" else cr.feedback(1, L),
            ss=lambda A, B, C: cr.uncertain_ss(
                *([[x * second for x in row] for row in M] for M in (A, B)), C, 0
            ),
        )
        variable = ct.tf([1, 0], [1], dt) if dt else ct.tf("s") / second
        if self.name in ("sampled", "modes", "chain", "resonator"):
            variable = variable * one
        return self.family.formula(variable, SimpleNamespace(**constants), kit)

    def member(self, values):
        """The oracle's transfer function in s; for a disk margin, S − 1/2."""
        constants = self.family.constants | {k: v for k, v in values.items() if k != "delta"}
        delta = values.get("delta", 0)
        if isinstance(delta, ct.StateSpace):
            dynamic = oracle.state_space(delta.A, delta.B, delta.C) if delta.nstates else 0
            delta = dynamic + oracle.Fraction(delta.D.item())
        kit = SimpleNamespace(
            one=1,
            dynamics=delta,
            close=lambda L: 1 / (1 + L) - 0.5 * (self.question == "disk"),
            ss=oracle.state_space,
        )
        exact = {k: oracle.Fraction(x) if k in self.ranges else x for k, x in constants.items()}
        G = self.family.formula(oracle.S, SimpleNamespace(**exact), kit)
        return oracle.continuous(G, self.family.dt)

    def ask(self, T, second=1.0):
        rate, options = self.family.rate, {"progress": False, "effort": self.effort}
        match self.question:
            case "stability":
                return cr.stability_radius(T, **options)
            case "decay":
                return cr.stability_radius(T, region=cr.HalfPlane(rate * second), **options)
            case "damping":
                return cr.stability_radius(T, region=cr.Sector(rate), **options)
            case "performance":
                return cr.performance_radius(T, level=self.level, **options)
            case "passivity":
                return cr.passivity_radius(T, **options)
            case "gain":
                return cr.worst_case_gain(T, **options)
        return cr.loop_margin(T, **options)

    def holds(self, values, level=None):
        """Whether this member has the property. One that is not defined has none."""
        try:
            G = self.member(values)
        except ZeroDivisionError:
            return False
        if self.question == "passivity":
            return oracle.is_positive_real(G)
        if level := level or self.level:
            return oracle.peak(G) < level
        region = {self.question: self.family.rate} if self.question in ("decay", "damping") else {}
        return oracle.is_stable(G, **region)

    def members(self, margin, worst, count=24):
        """Corners, points on edges and inside, and neighbours of the worst case."""
        rng, names = self.rng, list(self.ranges)
        nominal = np.array([self.family.constants[name] for name in names])
        low, high = nominal + margin * (np.array([self.ranges[n] for n in names]).T - nominal)
        corners = rng.permutation(list(itertools.product([0, 1], repeat=len(names))))[: 2 * count]
        inner = rng.random((count, len(names))) ** rng.choice([1, 8], (count, len(names)))
        edges = np.where(rng.random(inner.shape) < 0.6, inner.round(), inner)
        points = low + np.r_[corners, edges] * (high - low)
        if worst:
            near = np.array([worst[name] for name in names])
            points = np.r_[
                points,
                np.where(rng.random((count, len(names))) < 0.2, edges[0], 0) * (high - low) + near,
                [near],
            ]
        # Rounding must not carry a point out of the box.
        points = np.clip(
            points, *(np.nextafter(np.nextafter(x, nominal), nominal) for x in (low, high))
        )
        for point in points.tolist():
            values = dict(zip(names, point, strict=True))
            if self.name == "positioner":
                corner = math.sqrt(self.family.constants["k"] / self.family.constants["m"])
                corner *= decades(rng, -0.5, 2.5)
                values["delta"] = (
                    rng.choice([-1, 1]) * margin * (oracle.S - corner) / (oracle.S + corner)
                )
            yield values

    def brute_force(self, result):
        """What the oracle holds against the result."""
        if self.question in ("gain", "disk"):
            least, most = result.lower, result.upper
            if self.question == "disk":
                least, most = (1 / x if x else math.inf for x in (most, least))
            size, level, worst_level = 1.0, most * (1 + 1e-9), least * (1 - 1e-7)
            is_claimed, is_attained = most < math.inf, least > 0
        else:
            size, level, worst_level = (
                min(result.lower, 1e12),
                None,
                self.level and self.level * (1 - 1e-9),
            )
            is_claimed, is_attained = size > 0, result.upper < math.inf
        for values in self.members(size, result.worst) if is_claimed else ():
            if not self.holds(values, level):
                yield f"the bound is false at {values}"
                break
        is_undefined = result.system is None and "division by zero" in result.reason
        if is_attained and not is_undefined and self.holds(result.worst, worst_level):
            yield f"nothing is wrong at the worst case {result.worst}"

    def in_other_units(self):
        units = {name: 10.0 ** self.rng.integers(-12, 13) for name in self.ranges}
        second = 1.0 if self.family.dt else 10.0 ** self.rng.integers(-6, 4)
        return self.ask(self.model(units, second), second)


def examine(seed, effort=1.0):
    """The faults of one trial, and what else is counted."""
    trial = Trial(seed, effort)
    result = trial.ask(trial.model())
    proof, other = cr.verify(result), trial.in_other_units()
    faults = [*trial.brute_force(result), *[f"verify refutes it: {proof}"] * proof.refuted]
    # A range of relative width w is itself rounded by 2⁻⁵²/w in another unit.
    widths = [(high - low) / high for low, high in trial.ranges.values()]
    room = 1 + 1e-9 + 1e-14 / min(widths)
    if other.lower > result.upper * room or result.lower > other.upper * room:
        faults.append(f"other units give {other}, and not {result}")
    return {
        "family": trial.name,
        "question": trial.question,
        "faults": faults,
        "is_open": not result.exact,
        "is_open_in_other_units": not other.exact,
        "is_proven": bool(proof),
    }
