"""Models to try things on: circuits and mechanics of any size, and the papers' examples."""

from __future__ import annotations

import operator
from typing import Any

import control as ct
import numpy as np
import scipy.linalg
import scipy.sparse

from .engine.climb import climb
from .linalg.arrays import Array, largest_singular_values
from .models.checks import number, require_memory
from .models.descriptor import DescriptorSystem
from .porthamiltonian.system import PortHamiltonian


def _count(value: int, name: str) -> int:
    """The argument `name`, validated as an integer of at least 1."""
    if operator.index(value) < 1:
        raise ValueError(f"{name} must be at least 1, not {value}")
    return operator.index(value)


def _continuous(A: Any, B: Any, C: Any, D: Any, **names: Any) -> ct.StateSpace:
    """These very matrices in continuous time, whatever python-control's defaults are."""
    return ct.StateSpace(A, B, C, D, 0, remove_useless_states=False, **names)


def rlc_ladder(
    sections: int = 5,
    *,
    R: float = 0.2,
    L: float = 1.0,
    C: float = 1.0,
    G: float = 0.1,
    series: float = 0.1,
    ports: int = 1,
    sparse: bool = False,
) -> ct.StateSpace | DescriptorSystem:
    """Return the impedance of a ladder of shunt G ∥ C and series R + L, shorted at its end.

    Parameters
    ----------
    sections : int
        Each has two states: a capacitor voltage and an inductor current.
    R, L, C, G : float
        The elements of a section.
    series : float
        A resistor in series with each port: D. A negative one makes the model non-passive.
    ports : int
        Current sources at evenly spaced capacitors.
    sparse : bool
        Return a sparse `DescriptorSystem` with E = diag(C, L, ...), not a `StateSpace`.

    Examples
    --------
    >>> cr.examples.rlc_ladder(50_000, sparse=True)
    <DescriptorSystem: 100000 states, 1 inputs, 1 outputs, continuous time, sparse>
    """
    sections, ports = _count(sections, "sections"), _count(ports, "ports")
    if ports > sections:
        raise ValueError(f"{sections} sections take no more than {sections} ports")
    n = 2 * sections
    storage = np.tile([number(C, "C", above=0.0), number(L, "L", above=0.0)], sections)
    loss = np.tile([number(G, "G"), number(R, "R")], sections)
    A = scipy.sparse.diags_array([np.ones(n - 1), -loss, -np.ones(n - 1)], offsets=[-1, 0, 1])
    B = np.zeros((n, ports))
    B[2 * (np.arange(ports) * sections // ports), np.arange(ports)] = 1
    D = number(series, "series") * np.eye(ports)
    if sparse:
        return DescriptorSystem(A, B, B.T, D, scipy.sparse.diags_array(storage))
    require_memory(n)
    return _continuous(
        A.toarray() / storage[:, None],
        B / storage[:, None],
        B.T,
        D,
        name="ladder",
        input_prefix="i",
        output_prefix="v",
    )


def mass_spring_matrices(
    masses: int = 3, *, mass: float = 1.0, damping: float = 0.1, stiffness: float = 1.0
) -> list[Array]:
    """Return [M, C, K] of a chain M q″ + C q′ + K q = f, tied to a wall by the last spring.

    Parameters
    ----------
    masses : int
        How many.
    mass, damping, stiffness : float
        Of each mass, of its damper to the ground, and of each spring.

    Examples
    --------
    >>> cr.examples.mass_spring_matrices(2)[2]
    array([[ 1., -1.],
           [-1.,  2.]])
    """
    identity = np.eye(_count(masses, "masses"))
    stretch = identity - np.eye(masses, k=1)
    return [
        number(mass, "mass", above=0.0) * identity,
        number(damping, "damping", least=0.0) * identity,
        number(stiffness, "stiffness", least=0.0) * stretch.T @ stretch,
    ]


def mass_spring_chain(
    masses: int = 3, *, mass: float = 1.0, damping: float = 0.1, stiffness: float = 1.0
) -> PortHamiltonian:
    """Return that chain from the force on its free end to the velocity there.

    Parameters
    ----------
    masses : int
        How many; the states are their positions, then their momenta.
    mass, damping, stiffness : float
        As for `mass_spring_matrices`.
    """
    M, C, K = mass_spring_matrices(masses, mass=mass, damping=damping, stiffness=stiffness)
    zero = np.zeros_like(M)
    return PortHamiltonian(
        np.kron([[0, 1], [-1, 0]], np.eye(masses)),
        np.block([[zero, zero], [zero, C]]),
        np.eye(2 * masses)[:, [masses]],
        Q=np.block([[K, zero], [zero, np.linalg.inv(M)]]),
        name="chain",
        inputs="force",
        outputs="velocity",
    )


def reduced_ladder() -> ct.StateSpace:
    """Return a passive ladder after balanced truncation, which has cost it its passivity."""
    ladder = rlc_ladder(8, R=0.1, G=0.0, series=0.01)
    reduced = ct.balanced_reduction(ladder, 5)
    return _continuous(
        reduced.A, reduced.B, reduced.C, reduced.D, name="reduced ladder", inputs="i", outputs="v"
    )


def many_port(ports: int, poles: int, *, peak_gain: float = 1.05, rng: Any = 0) -> ct.StateSpace:
    """Return a reciprocal scattering model D + Σ Rₖ/(s − pₖ), with the states of a vector fit.

    The resonances lie between 1 and 100 rad/s, are 1 to 5% damped and of similar height. Each
    residue is a random symmetric matrix of full rank.

    Parameters
    ----------
    ports : int
        Each has its own copy of the poles, so A is block diagonal with ports × poles states.
    poles : int
        Both of a complex pair count. If their number is odd, one is real.
    peak_gain : float
        The largest singular value over frequency; above 1 the model is not passive.
    rng : int or numpy.random.Generator
        Seeds the poles and residues.

    Examples
    --------
    >>> round(cr.check_passivity(cr.examples.many_port(3, 8), kind="bounded_real").margin, 6)
    -0.05
    """
    ports, (pairs, odd) = _count(ports, "ports"), divmod(_count(poles, "poles"), 2)
    peak_gain, generator = number(peak_gain, "peak_gain", above=0.0), np.random.default_rng(rng)
    centres = 100 ** ((np.arange(pairs) + generator.uniform(0.2, 0.8, pairs)) / (pairs or 1))
    upper = np.r_[centres * (1j - generator.uniform(0.01, 0.05, pairs)), -np.ones(odd)]
    real, imaginary = generator.standard_normal((2, len(upper) + 1, ports, ports))
    noise = real + 1j * imaginary * np.r_[np.ones(pairs), np.zeros(odd + 1)][:, None, None]
    symmetric = noise + noise.swapaxes(1, 2)
    symmetric /= largest_singular_values(symmetric)[:, None, None]
    residues, D = symmetric[:-1] * -upper.real[:, None, None], 0.1 * symmetric[-1].real
    every_pole, every_residue = (np.r_[M, M[:pairs].conj()] for M in (upper, residues))

    def gain(omega: Array) -> Array:
        weights = 1 / (1j * omega[:, None] - every_pole)
        return largest_singular_values(np.tensordot(weights, every_residue, 1) + D)

    # A local search for the peak starts at 0, ±1 and ±3 half-widths from each resonance, and at one
    # far point. The gain is then scaled to `peak_gain`.
    omega = np.unique(np.abs(upper.imag + np.outer([-3, -1, 0, 1, 3, 1e3], upper.real)))
    omega = np.union1d(omega, 0.0)
    scale = peak_gain / climb(gain, omega, gain(omega), 1e-12)[1].max()
    blocks = [[[p.real, p.imag], [-p.imag, p.real]] if p.imag else [[p.real]] for p in upper]
    column = np.r_[np.tile([2.0, 0.0], pairs), np.ones(odd)]
    parts = np.ascontiguousarray(residues.transpose(1, 2, 0)).view(float)[:, :, : len(column)]
    return _continuous(
        scipy.linalg.block_diag(*[scipy.linalg.block_diag(*blocks)] * ports),
        np.kron(np.eye(ports), column[:, None]),
        scale * parts.reshape(ports, -1),
        scale * D,
        name="many-port",
    )


def modal(
    states: int,
    *,
    ports: int = 1,
    damping: float = 0.01,
    decades: float = 3.0,
    collocated: bool = True,
    feedthrough: float = 0.0,
    sparse: bool = False,
    rng: Any = 0,
) -> ct.StateSpace | DescriptorSystem:
    """Return a flexible structure d·I + Σ cₖbₖᵀ · 2ζωₖs/(s² + 2ζωₖs + ωₖ²) in modal form.

    A is block diagonal. The mode shapes bₖ and cₖ are random, and scaled so that the gain is of
    order 1 however many resonances overlap.

    Parameters
    ----------
    states : int
        Two for each mode. If their number is odd, the last is a real pole at −1.
    ports : int
        The number of inputs, and of outputs.
    damping : float
        The damping ratio ζ of each mode.
    decades : float
        The ωₖ are spread from 1 to 10^decades rad/s.
    collocated : bool
        Measure velocities where the forces act, cₖ = bₖ. That is passive if d ≥ 0.
    feedthrough : float
        d.
    sparse : bool
        Return a sparse `DescriptorSystem`, not a `StateSpace`.
    rng : int or numpy.random.Generator
        Seeds the frequencies and mode shapes.

    Examples
    --------
    >>> cr.is_passive(cr.examples.modal(40)), cr.is_passive(cr.examples.modal(40, collocated=False))
    (True, False)
    """
    ports, (modes, odd) = _count(ports, "ports"), divmod(_count(states, "states"), 2)
    damping, decades = number(damping, "damping", above=0.0), number(decades, "decades", above=0.0)
    if not sparse:
        require_memory(states, ports=(ports, ports), largest_block=2)
    generator = np.random.default_rng(rng)
    omega = 10 ** (decades * (np.arange(modes) + generator.uniform(size=modes)) / (modes or 1))
    # Each mode has the states (ω · position, velocity).
    loss = np.r_[np.kron(2 * damping * omega, [0.0, 1.0]), np.ones(odd)]
    spring = np.kron(omega, [1.0, 0.0])[: states - 1]
    A = scipy.sparse.diags_array([-spring, -loss, spring], offsets=[-1, 0, 1], shape=(states,) * 2)
    # How many resonances overlap: 1 + (the relative noise bandwidth πζ) · (modes per unit of ln ω).
    overlap = 1 + np.pi * damping * modes / (decades * np.log(10))
    B, other = generator.standard_normal((2, states, ports)) * np.sqrt(loss / overlap)[:, None]
    C, D = (B if collocated else other).T, number(feedthrough, "feedthrough") * np.eye(ports)
    if sparse:
        return DescriptorSystem(scipy.sparse.csc_array(A), B, C, D)
    return _continuous(A.toarray(), B, C, D, name="modal")


def grcar(n: int) -> Array:
    """Return the Grcar matrix: −1 below the diagonal, 1 on it and on three superdiagonals."""
    return np.asarray(np.triu(np.tri(_count(n, "n"), k=3)) - np.eye(n, k=-1))


def qiu() -> ct.StateSpace:
    """Return the example of Qiu et al. for the real stability radius: 0.5141 against 0.3914.

    References
    ----------
    [QBR95]_ Qiu, Bernhardsson, Rantzer, Davison, Young and Doyle.
    """
    A = [[79, 20, -30, -20], [-41, -12, 17, 13], [167, 40, -60, -38], [33.5, 9, -14.5, -11]]
    B = [[0.2190, 0.9347], [0.0470, 0.3835], [0.6789, 0.5194], [0.6793, 0.8310]]
    C = [[0.0346, 0.5297, 0.0077, 0.0668], [0.0535, 0.6711, 0.3834, 0.4175]]
    return _continuous(A, B, C, 0, name="qiu")


def hu_qiu() -> ct.StateSpace:
    """Return a plant for `performance_radius`, with nu = ny = 3.

    References
    ----------
    [HQ97]_ Hu and Qiu, §6, Example 1.
    """
    B = [
        [-0.5, -0.35, 0, 0, 0.3, 0],
        [0, 0.15, 0.2, 0.4, 0, 0.2],
        [0.3, 0, 0, 0, 0, 0],
        [0, 0.3, 0, 0, 0, 0.2],
    ]
    C = [[0.25, 0, 0, 0], [0, 0.1, 0, 0.1], [0.4, 0, 0.5, 0], [0, -0.5, 0, 0], [0, 0, 0, -0.2]]
    D = np.zeros((5, 6))
    D[:4, :4] = [[0.1, 0, 0, 0], [0, 0.1, 0, 0.2], [0.2, 0, 0.1, 0], [-0.2, 0.1, 0, 0]]
    return _continuous(qiu().A, B, C, D, name="hu-qiu")


def grivet_talocia() -> ct.StateSpace:
    """Return Grivet-Talocia's scattering model, which is not passive.

    References
    ----------
    [FGL21]_ Fazzi, Guglielmi and Lubich, §7.1, after [Gri04]_.
    """
    return _continuous(
        [[-0.5, 1], [-1, -0.5]], [[0.5], [0.5]], [[0.5, 0.5]], 0.5, name="grivet-talocia"
    )


def fazzi() -> ct.StateSpace:
    """Return a passive scattering model of three states.

    References
    ----------
    [FGL21]_ Fazzi, Guglielmi and Lubich, §7.2.
    """
    A = [[-8, -4, -1.5], [4, 0, 0], [0, 1, 0]]
    return _continuous(A, [[2], [0], [0]], [[1, 1, 0.75]], -0.75, name="fazzi")
