import numpy as np
import oracles
import pytest
from builders import KINDS, changed
from pytest import approx

import control_radii as cr
from control_radii.measures.gain import Violation
from control_radii.models.intake import take
from control_radii.models.low_rank import LowRank
from control_radii.optimizers.two_level import TwoLevel
from control_radii.sparse.low_rank_flow import Block, LowRankSpace, TrackedEigenvalues, TrackedPeaks
from control_radii.sparse.solves import Resolvent


@pytest.mark.parametrize("kind", KINDS)
def test_sparse_eigenvalue_gradient_by_finite_differences(kind):
    rng = np.random.default_rng(1)
    sys = cr.examples.rlc_ladder(4, G=2.0, L=3.0, sparse=True)
    resolvent = Resolvent(sys)
    z = LowRank(0.01 * rng.normal(size=(9, 2)), rng.normal(size=(9, 2)))

    def spectrum(change):
        return oracles.hamiltonian_eigenvalues(
            changed(sys.to_dense(), change).to_statespace(), kind
        )

    value = min((v for v in spectrum(z.toarray()) if v.real > 0), key=lambda v: v.real)
    block = Block("ABCD", resolvent)
    found = TrackedEigenvalues(
        resolvent, block, Violation(kind, 1, 1), [value * 1.001], 0.0, 1
    ).linearize(z, [])
    assert found.values[0] == approx(value.real**2)
    step = 1e-6 * rng.normal(size=(9, 9))
    up, down = (
        min(spectrum(z.toarray() + sign * step), key=lambda v: abs(v - value)) for sign in (1, -1)
    )
    assert np.sum(found.gradients[0].toarray() * step) == approx(
        (up.real**2 - down.real**2) / 2, rel=1e-5
    )


@pytest.mark.slow
def test_low_rank_flow_reaches_the_full_optimum_from_a_poor_start():
    sys = cr.examples.rlc_ladder(8, G=1.0, R=1.0, series=0.02, sparse=True)
    full = cr.passivity_radius(sys.to_dense(), field="real", norm="fro", perturb="AB")
    resolvent, rng = Resolvent(sys), np.random.default_rng(0)
    block = Block("AB", resolvent)
    U, sigma, Vh = np.linalg.svd(0.8 * full.perturbation + 0.01 * rng.normal(size=(17, 17)))
    start = block.start(LowRank(U[:, :4] * sigma[:4], Vh[:4].T), rank=4)
    peaks = TrackedPeaks(
        resolvent,
        block,
        take(sys).boundary,
        Violation(KINDS[0], 1, 1),
        [(full.frequency, 2.0)],
        0.0,
        -1,
    )
    z = TwoLevel(peaks, LowRankSpace(), 1e-8, 300).run(start)
    assert z.left.shape[1] == 4
    assert z.norm() == approx(full.value, rel=1e-5)
