import numpy as np
import oracles
import pytest
from builders import KINDS, changed, stable, with_margin
from pytest import approx

from control_radii.linalg.realization import Realization
from control_radii.measures.gain import Violation
from control_radii.measures.hamiltonian import nearest_to_axis


@pytest.mark.parametrize("kind", KINDS)
def test_hamiltonian_gradients_by_finite_differences(kind):
    rng = np.random.default_rng(0)
    sys = with_margin(stable(rng, 4, 2, 2 + (kind == "bounded_real")), kind, 0.2)
    form = Violation(kind, *sys.D.shape).form(0.0, np.zeros(0))
    values, gradients = nearest_to_axis(Realization(*oracles.matrices(sys)), form, 4)
    for value, gradient in zip(values, gradients, strict=True):
        step = 1e-6 * rng.normal(size=gradient.shape)
        moved = [
            oracles.hamiltonian_eigenvalues(changed(sys, sign * step), kind) for sign in (1, -1)
        ]
        up, down = (found[np.abs(found - value).argmin()].real for found in moved)
        assert np.sum(gradient.real * step) == approx((up - down) / 2, rel=1e-5)
