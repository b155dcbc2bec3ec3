"""Published problems with independent uncertainties, and their known answers."""

import control as ct
import numpy as np

import control_radii as cr

s = ct.tf("s")


def parameters(nominal, spread):
    pairs = enumerate(zip(nominal, np.broadcast_to(spread, len(nominal)), strict=True), 1)
    return [cr.Parameter(f"q{k}", value, plus_minus=amount) for k, (value, amount) in pairs]


def pid_sensitivity():
    """From the MATLAB pages of robstab and robgain."""
    k = cr.Parameter("k", 10, percent=40)
    G = 18 / (s**2 + 1.8 * s + k) * (1 + 0.5 * cr.Dynamics("delta"))
    return cr.feedback(1, G * (2.3 + 3 / s + 0.38 * s / (0.001 * s + 1)))


def integrator_sensitivity():
    """From the MATLAB page of wcgain."""
    return cr.feedback(1, (1 / s + 0.4 * cr.Dynamics("delta")) * (2 - 0.04 * s / (0.02 * s + 1)))


def two_carts():
    k, m1, m2 = parameters([1, 1, 1], 0.2)
    G = k / (s**2 * (m1 * m2 * s**2 + k * (m1 + m2)))
    return cr.feedback(G * 100 * ((s + 1) / (0.001 * s + 1)) ** 3)


def de_gaston_safonov():
    q1, q2, q3 = parameters([800, 4, 6], [80, 0.2, 0.3])
    return cr.feedback(q1 * (s + 2) / (s * (s + 10) * (s + q2) * (s + q3)))


def quartic():
    q1, q2, q3 = parameters([1.4, 1.5, 0.8], [0.25, 0.2, 0.2])
    return cr.uncertain_tf([1], [1, q1**3 * q2, q1**2 * q2**2 * q3, q1 * q2**3 * q3**2, q3**3])


def island():
    q1, q2 = parameters([2, 1], 1)
    return cr.uncertain_tf([1], [1, q1 + q2 + 1, q1 + q2 + 3, 1.25 + 6 * q1 + 6 * q2 + 2 * q1 * q2])


def distillation():
    """Skogestad and Postlethwaite's column, from disturbance to weighted error."""
    G0, eye = np.array([[87.8, -86.4], [108.2, -109.6]]), np.eye(2)
    G = ct.ss(-eye / 75, eye / 75, G0, 0 * eye)
    K = ct.ss(0.7 * (75 * s + 1) / (s + 1e-5)) * eye * np.linalg.inv(G0)
    errors = cr.Dynamics("d1") * np.diag([1, 0]) + cr.Dynamics("d2") * np.diag([0, 1])
    actuators = eye + (s + 0.2) / (0.5 * s + 1) * errors
    return 0.5 * (10 * s + 1) / (10 * s + 1e-5) * cr.feedback(eye, G * actuators * K)


def resonant_impedance():
    q1, q2 = parameters([1, 2], [0.5, 1])
    return cr.uncertain_tf([1, q1, q2], [1, 1, 1])


def satellite():
    return ct.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0), np.eye(2)


# name: (the call, its value, its frequency)
CASES = {
    "robstab": (lambda: cr.stability_radius(pid_sensitivity()), 1.599258, 4.875),
    "robgain": (lambda: cr.performance_radius(pid_sensitivity(), level=1.5), 0.783462, None),
    "robgain's worst gain": (lambda: cr.worst_case_gain(pid_sensitivity()), 1.881600, None),
    "wcgain": (lambda: cr.worst_case_gain(integrator_sensitivity()), 5.104233, None),
    "two carts": (lambda: cr.stability_radius(two_carts()), 2.886359, 575.03),
    "de Gaston and Safonov": (lambda: cr.stability_radius(de_gaston_safonov()), 3.417396, 8.2282),
    "quartic": (lambda: cr.stability_radius(quartic()), 1.0898639714, None),
    "island": (lambda: cr.stability_radius(island()), 0.5, None),
    "column, stability": (lambda: cr.stability_radius(distillation()), 1 / 0.526156, None),
    "column, performance": (lambda: column_performance(), 1 / 5.781813, None),
    "column, worst gain": (lambda: cr.worst_case_gain(distillation()), 45.0740, None),
    "passivity": (lambda: cr.passivity_radius(resonant_impedance()), (40**0.5 - 2) / 4.5, None),
    "disk": (lambda: cr.loop_margin(ct.tf(25, [1, 10, 10, 10])), 0.458093, 1.95503),
    "satellite, one loop": (lambda: cr.loop_margin(*satellite()).loops[1], 2, None),
    "satellite, inputs": (lambda: cr.loop_margin(*satellite()), 0.0997512, None),
    "satellite, both": (lambda: cr.loop_margin(*satellite(), at="both"), 0.0498446, None),
}


def column_performance():
    """μ for robust performance: the gain bound is one more block that grows."""
    return cr.stability_radius(cr.feedback(distillation(), cr.Dynamics("gain", 2, 2)))


def inverted_by_hand(M0, M1, K, C, f=None):
    """Mq″ + Cq′ + Kq = 0 with M = M0 + f M1, and M⁻¹ as adjugate over determinant."""
    make = cr.uncertain_ss if f is None else ct.ss
    f = cr.Parameter("f", 0.5, range=(0, 1)) if f is None else f
    (a, b), (_, d) = ([M0[i][j] + f * M1[i][j] for j in (0, 1)] for i in (0, 1))
    W = [[d / (a * d - b * b), -b / (a * d - b * b)], [-b / (a * d - b * b), a / (a * d - b * b)]]
    rows = [[-(w[0] * X[0][j] + w[1] * X[1][j]) for X in (K, C) for j in (0, 1)] for w in W]
    return make([[0, 0, 1, 0], [0, 0, 0, 1], *rows], [[0], [0], [1], [0]], [[1, 0, 0, 0]], 0)


FIRST_MASSES = [[5, 4], [4, 4]], [[7, 0], [0, 4]], [[5, 1], [1, 9]], [[6, 0], [0, 8]]
SECOND_MASSES = [[7, 3], [3, 2]], [[8, -4], [-4, 5]], [[1, -2], [-2, 9]], [[4, 1], [1, 9]]


def sampled_lags(h=1e-4):
    z, a = ct.tf([1, 0], [1], h), cr.Parameter("a", 2, percent=30)
    return h**5 / (
        (z - 1 + a * h) * (z - 1 + h) * (z - 1 + 2 * h) * (z - 1 + 3 * h) * (z - 1 + 4 * h)
    )


def close_modes():
    product = s**2 + cr.Parameter("c", 0.002, percent=10) * s + 1
    for j in range(1, 6):
        product = product * (s**2 + 0.002 * s + (1 + j / 1000) ** 2)
    return 1 / product


def converter():
    R, C = cr.Parameter("R", 2, range=(0.5, 1e9)), cr.Parameter("C", 1e-4, percent=20)
    plant = 12 / (4.7e-6 * C * s**2 + (4.7e-6 / R + 1e-6) * s + 1)
    return cr.feedback(plant * (6000 * (1 + s / 3e4) ** 2 / (s * (1 + s / 1e6) ** 2)))


def crystal():
    L, C = cr.Parameter("L", 0.01, percent=1), cr.Parameter("C", 2.5e-14, percent=1)
    R, C0 = cr.Parameter("R", 20, range=(10, 80)), cr.Parameter("C0", 5e-12, percent=20)
    return C * s / (L * C * s**2 + R * C * s + 1) + C0 * s


def satellite_with_factors():
    a, b = (cr.Parameter(name, 0, plus_minus=1) for name in "ab")
    return cr.feedback(satellite()[0] * np.diag([(1 + a) / (1 - a), (1 + b) / (1 - b)]))


def _hard_cases():
    """In SI units, lightly damped or sampled fast. name: (the question, the model, its value)"""

    def P(name, nominal, percent):
        return cr.Parameter(name, nominal, percent=percent)

    def weak_resonance():
        return 1 / (s + 1) - P("r", 9.3e-5, 5) * s / (s**2 + 2 * P("zeta", 1e-4, 5) * s + 1)

    def narrow_sum():
        a, b = (cr.Parameter(name, 0.2, plus_minus=1e-6) for name in "ab")
        return (s + 1 + a + b) / (s + 1) ** 2

    def leaky():
        R, L = P("R", 0.17142128987715854, 50), 1.500310478018128e-7
        return R + L * s + 1 / (1.2198608031140736e-8 * s + 1.5324695091906003e-9)

    R, T = cr.Parameter("R", 0.05, range=(-0.05, 0.15)), cr.Parameter("T", 1, range=(5e-4, 2))
    passive, stable, gain = cr.passivity_radius, cr.stability_radius, cr.worst_case_gain
    return {
        "negative resistance": (passive, lambda: R + 1e-9 * s + 1 / (1e-12 * s), 0.5),
        "series circuit": (passive, lambda: P("R", 0.05, 50) + 1e-9 * s + 1 / (1e-12 * s), 2),
        "femtofarad": (
            passive,
            lambda: P("R", 50, 10) - P("Rn", 45, 20) + 1 / (P("C", 1e-15, 10) * s),
            5 / 14,
        ),
        "oscillator core": (
            passive,
            lambda: 2e-5 - P("gm", 1.6e-5, 50) + 1e-12 * s + 1 / (1e-9 * s),
            0.5,
        ),
        "weak resonance": (passive, weak_resonance, 0.07 / 0.0965),
        "narrow sum": (passive, narrow_sum, 3e5),
        "high Q": (passive, lambda: P("R", 20, 50) + 0.01 * s + 1 / (2.5e-14 * s), 2),
        "leaky capacitor": (passive, leaky, 2),
        "light mobility": (
            passive,
            lambda: s / (P("m", 1, 5) * s**2 + P("c", 2e-4, 50) * s + P("k", 1, 10)),
            2,
        ),
        "crystal": (passive, crystal, 2),
        "first masses": (stable, lambda: inverted_by_hand(*FIRST_MASSES), 1.175667),
        "second masses": (stable, lambda: inverted_by_hand(*SECOND_MASSES), 1.136306),
        "sampled lags": (stable, sampled_lags, 10 / 3),
        "gain of sampled lags": (gain, sampled_lags, 1 / (1.4 * 24)),
        "close modes": (stable, close_modes, 10),
        "gain of a vanishing lag": (gain, lambda: 1 / (T * s + 1), 1),
        "disk of a vanishing lag": (cr.loop_margin, lambda: 0.2 / (s * (T * s + 1)), 1.240347),
        "converter": (stable, converter, 4 / 3),
        "satellite with factors": (stable, satellite_with_factors, 0.0499376),
    }


HARD_CASES = _hard_cases()


def column_loop(omega):
    """The 4 × 4 matrix that the column's two input errors and its performance block see."""
    x, G0, eye = 1j * omega, np.array([[87.8, -86.4], [108.2, -109.6]]), np.eye(2)
    G, K = G0 / (75 * x + 1), 0.7 * (75 * x + 1) / (x + 1e-5) * np.linalg.inv(G0)
    S = np.linalg.inv(eye + G @ K)
    inputs, outputs = (x + 0.2) / (0.5 * x + 1), 0.5 * (10 * x + 1) / (10 * x + 1e-5)
    return np.block([[-inputs * K @ S @ G, -inputs * K @ S], [outputs * S @ G, outputs * S]])
