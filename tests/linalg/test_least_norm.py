"""Least-norm problems whose solution is built from the optimality conditions."""

import numpy as np
import pytest
from multiprecision import random, relative_error
from pytest import approx

from control_radii.linalg.least_norm import (
    Infeasible,
    LeastNorm,
    least_distance,
    orthonormal_equations,
)


def planted(cuts, unknowns):
    """(normals, limits, z): z = −Nᵀμ with μ > 0 on the active cuts, so it is the shortest."""
    normals, is_active = random((cuts, unknowns)), np.arange(cuts) < min(cuts, unknowns) // 2
    z = -normals.T @ is_active
    return normals, normals @ z + ~is_active, z


@pytest.mark.parametrize("shape", [(4, 9), (9, 4), (110, 105)])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_solution_and_its_lower_bound(shape, scale):
    normals, limits, z = planted(*shape)
    weights, units = np.logspace(-6, 6, shape[1]), np.logspace(-8, 8, shape[0])
    problem = LeastNorm(weights, np.zeros((0, shape[1])), np.zeros(0))
    solution = problem.solve(units[:, None] * normals * weights, scale * units * limits)
    assert relative_error(weights * solution.z, scale * z) < 1e-6
    assert 1 - 1e-8 < solution.lower / (scale * np.linalg.norm(z)) < 1 + 1e-14
    assert np.count_nonzero(solution.multipliers) == min(shape) // 2


def test_a_narrow_wedge():
    normals = np.array([[1, 1e-5], [-1, 1e-5]])
    assert -least_distance(normals, -np.ones(2)) @ normals == approx([0, -1e5], abs=1e-4)
    assert not least_distance(normals, np.ones(2)).any()
    with pytest.raises(Infeasible):
        least_distance(np.array([[1.0], [-1]]), -np.ones(2))


def test_equations_weights_centre_and_inset():
    fixes_first = np.eye(3)[:1]
    problem = LeastNorm(np.array([1.0, 2, 4]), fixes_first, np.array([3.0]), np.ones(3), rest=4)
    assert problem.feasible(np.zeros(3)) == approx([3, 0, 0])
    assert problem.tangent(np.ones(3)) == approx([0, 1, 1])
    assert problem.gradient(np.zeros(3)) == approx([-1, -4, -16])
    assert problem.slope(np.array([9.0, 6, 16])) == approx(5)
    assert problem.acts_on(np.eye(3)).tolist() == [False, True, True]
    solution = problem.solve(np.eye(3)[:2], np.array([5.0, -1]), inset=0.5)
    assert solution.z == approx([3, -1.25, 1])
    assert solution.lower == approx(problem.length(np.array([3, -1, 1]))) == 6


def test_dependent_equations():
    rows = np.array([[3.0, 4], [6, 8]])
    Q, values = orthonormal_equations(rows, np.array([5.0, 10]), 1e-12)
    assert Q.shape == (1, 2) and Q.T @ values == approx([0.6, 0.8])
    with pytest.raises(Infeasible):
        orthonormal_equations(rows, np.array([5.0, 10.1]), 1e-12)
    orthonormal_equations(rows, np.array([5.0, 10.1]), 1e-12, negligible=0.1)
