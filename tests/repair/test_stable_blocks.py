import numpy as np
import pytest

from control_radii.repair.stable_blocks import nearest_triangular


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_nearest_stable_block_beats_a_cloud_of_stable_ones(discrete):
    rng = np.random.default_rng(0)
    for _ in range(60):
        M = 2 * rng.normal(size=(2, 2))
        T = nearest_triangular(M, discrete=discrete)
        poles = np.linalg.eigvals(T)
        assert (np.abs(poles) - 1 if discrete else poles.real).max() < 1e-6
        cloud = T + rng.normal(size=(3000, 2, 2)) * np.geomspace(1e-2, 3, 3000)[:, None, None]
        poles = np.linalg.eigvals(cloud)
        cloud = cloud[(np.abs(poles) - 1 if discrete else poles.real).max(axis=1) < 0]
        assert np.linalg.norm(cloud - M, axis=(1, 2)).min() >= np.linalg.norm(T - M)
