"""The models and calls that are timed, ours and the peers'."""

import os
import warnings
from pathlib import Path

import control as ct
import numpy as np
import scipy.linalg

import control_radii as cr

MODELS = Path(
    os.environ.get("RADII_MODELS", Path(__file__).resolve().parents[2] / "shared" / "models")
)
PORTS = 4


def passive_model(n):
    """A dense, strictly passive model: resonances over three decades, 1% to 30% damped."""
    rng = np.random.default_rng(n)
    frequency, damping = 10 ** rng.uniform(-1, 2, n // 2), 10 ** rng.uniform(-2, -0.5, n // 2)
    blocks = [w * np.array([[-z, 1], [-1, -z]]) for w, z in zip(frequency, damping, strict=True)]
    B = rng.standard_normal((n, PORTS)) * np.repeat(np.sqrt(frequency * damping), 2)[:, None]
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0] * np.exp(rng.uniform(-0.5, 0.5, n))
    inverse = np.linalg.inv(Q)
    return ct.ss(
        Q @ scipy.linalg.block_diag(*blocks) @ inverse, Q @ B, B.T @ inverse, np.eye(PORTS)
    )


def violating_model(n):
    """The same poles with other residues, so that bands have to be found too."""
    sys = passive_model(n)
    return ct.ss(sys.A, sys.B, sys.C + np.roll(sys.C, 1, axis=0), sys.D)


def hamiltonian(n):
    """The matrix whose eigenvalues are the price of one global certificate."""
    sys = passive_model(n)
    A, B, C = sys.A, sys.B, sys.C
    H = np.block([[A - B @ C / 2, -B @ B.T / 2], [C.T @ C / 2, -(A - B @ C / 2).T]])
    return lambda: scipy.linalg.eigvals(H)


def on_model(function, build=passive_model, **options):
    def prepare(n):
        sys = build(n)
        return lambda: function(sys, **options)

    return prepare


def performance(n):
    sys = passive_model(n)
    level = 2 / cr.stability_radius(sys[:2, :2], progress=False).value
    return lambda: cr.performance_radius(sys, 2, 2, level=level, progress=False)


def fitted(name):
    return cr.load(MODELS / f"{name}.npz")


def scikit_rf(name):
    """`passivity_enforce` at its defaults, on the same poles and residues."""
    import skrf
    from skrf.vectorFitting import VectorFitting

    data = np.load(MODELS / f"{name}.npz")
    ports = len(data["D"])
    A = data["A"][: len(data["A"]) // ports, : len(data["A"]) // ports]
    C = data["C"].reshape(ports**2, -1)
    first = np.flatnonzero(data["B"][: len(A), 0])
    paired = data["B"][first, 0] == 2
    second = first + paired
    frequency = skrf.Frequency.from_f(np.linspace(*data["f_band_hz"], 200), unit="Hz")

    def run():
        fit = VectorFitting(skrf.Network(frequency=frequency, s=np.zeros((200, ports, ports))))
        fit.poles = A[first, first] + 1j * paired * A[first, second]
        fit.residues = C[:, first] + 1j * paired * C[:, second]
        fit.constant_coeff, fit.proportional_coeff = data["D"].ravel().copy(), np.zeros(ports**2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit.passivity_enforce()
        return fit

    return run


def kyp_program(name):
    """The least H2 change of C, as a semidefinite program."""
    import cvxpy as cp

    sys = fitted(name)
    rate = np.abs(sys.poles()).max()
    A, B, C, D = sys.A / rate, sys.B, sys.C / rate, sys.D
    values, vectors = np.linalg.eigh(scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T))
    identity = np.eye(len(D))

    def run():
        X, change = cp.Variable(A.shape, symmetric=True), cp.Variable(C.shape)
        W = cp.bmat(
            [
                [A.T @ X + X @ A, X @ B, (C + change).T],
                [B.T @ X, -identity, D.T],
                [C + change, D, -identity],
            ]
        )
        cost = cp.norm(change @ (vectors * np.sqrt(values.clip(0))), "fro")
        return cp.Problem(cp.Minimize(cost), [(W + W.T) / 2 << 0]).solve(solver="CLARABEL")

    return run


def ladder(n):
    return cr.examples.rlc_ladder(n // 2, sparse=True)


def violating_ladder(n):
    """The ladder with a sensor that also picks up the next node, with the wrong sign."""
    sys = ladder(n)
    return cr.DescriptorSystem(sys.A, sys.B, sys.C - 3 * np.roll(sys.C, 2), sys.D, sys.E)


QUIET = {"progress": False}
CASES = {
    "E": hamiltonian,
    "check_passivity, passive": on_model(cr.check_passivity, **QUIET),
    "check_passivity, violated": on_model(cr.check_passivity, violating_model, **QUIET),
    "control.ispassive": on_model(ct.ispassive),
    "stability_radius, complex": on_model(cr.stability_radius, **QUIET),
    "control.linfnorm": on_model(ct.linfnorm),
    "stability_radius, real": on_model(cr.stability_radius, field="real", **QUIET),
    "passivity_radius": on_model(cr.passivity_radius, **QUIET),
    "performance_radius": performance,
    "max_passivity_radius": on_model(cr.max_passivity_radius, **QUIET),
    "passivate": on_model(cr.passivate, fitted, kind="bounded_real", **QUIET),
    "scikit-rf": scikit_rf,
    "KYP program": kyp_program,
    "sparse stability_radius": on_model(cr.stability_radius, ladder, **QUIET),
    "sparse passivity_radius": on_model(
        cr.passivity_radius, ladder, field="real", norm="fro", perturb="C", **QUIET
    ),
    "sparse passivate": on_model(cr.passivate, violating_ladder, perturb="C", **QUIET),
}
