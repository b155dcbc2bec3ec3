"""References in 60 digits, for the tests of the linear algebra kernels."""

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 60


def exact(array):
    """The matrix of doubles, without rounding."""
    return mp.matrix(np.atleast_2d(array).tolist())


def summed(limbs):
    """The matrix that these limbs stand for."""
    return sum(map(exact, limbs[1:]), exact(limbs[0]))


def rounded(matrix):
    return np.array(matrix.tolist(), dtype=complex)


def eigenvalues(A):
    return np.array(mp.eig(exact(A), right=False), dtype=complex)


def response(system, point, E=None):
    """C (point · E − A)⁻¹ B + D of a `Realization`, rounded only at the end."""
    A, B, C, D = map(exact, system.matrices)
    return rounded(C * (point * exact(np.eye(system.n) if E is None else E) - A) ** -1 * B + D)


def pencil_response(pencil, point):
    """The same of a `Pencil`, with all its limbs."""
    E, A, B, C = map(summed, (pencil.mass, pencil.A, pencil.B, pencil.C))
    return rounded(C * (point * E - A) ** -1 * B + exact(pencil.D))


def relative_error(value, reference):
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)


def random(shape, seed=0, *, is_complex=False):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def oscillator(frequency, damping):
    """A with the poles of s² + 2ζωs + ω², in companion form."""
    return np.array([[0, 1], [-(frequency**2), -2 * damping * frequency]], dtype=float)
