"""Seeded models through test, repair, form and radius.

RADII_PASSIVE sets how many, and RADII_SEED the first seed.
"""

import os

import control as ct
import numpy as np
import pytest
from built import chain
from passive_trial import KINDS, model_of, response_gap, trial

import control_radii as cr

FIRST, COUNT = int(os.environ.get("RADII_SEED", 0)), int(os.environ.get("RADII_PASSIVE", 20))


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    range(FIRST, FIRST + COUNT),
    ids=lambda seed: f"{KINDS[seed % len(KINDS)].__name__}-{seed}",
)
def test_every_model_gets_a_form_and_a_radius(seed):
    assert trial(seed).error <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", [47, 307, 200607])
def test_a_negative_feedthrough_on_a_repeated_port(seed):
    assert abs(trial(seed).D).max() < 1e-6  # zero, or the margin that the trial asked for


@pytest.mark.slow
@pytest.mark.parametrize("seed", [200022, 200272, 500052])
def test_a_stiff_free_chain_whose_pole_at_rest_is_just_stable(seed):
    assert trial(seed).error <= 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(703228, id="the second shortfall"),
        pytest.param(701533, id="thresholds 1"),
        pytest.param(703749, id="thresholds 2"),
        pytest.param(700160, id="thresholds 3"),
        pytest.param(701654, id="thresholds 4"),
        pytest.param(705203, id="thresholds 5"),
        pytest.param(700173, id="the lift 1e-20"),
        pytest.param(701305, id="the lift 1e-14"),
        pytest.param(701400, id="the lift 1e-9"),
    ],
)
def test_models_whose_best_form_comes_from_a_later_proposal(seed):
    assert trial(seed).error <= 1e-6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*below the optimum", "error:the form keeps")
@pytest.mark.parametrize(
    ("masses", "stiffness", "damping"),
    [
        pytest.param(3, 1.0, 0.1, id="the shortfall 1e-4"),
        pytest.param(6, 1.0, 0.1, id="the shortfall 1e-2"),
        pytest.param(4, 1e3, 1e-4, id="the shortfall 0.5"),
    ],
)
def test_a_tiny_feedthrough_needs_a_greater_shortfall(masses, stiffness, damping):
    ones = np.ones(masses)
    sys = chain(masses, damping / stiffness**0.5, [0, 1], False, ones, stiffness * ones)
    sys = ct.ss(sys.A, sys.B, sys.C, 1e-10 * np.eye(2))
    form = cr.to_ph(sys)
    assert cr.verify(form) and response_gap(sys, form) <= max(1e-8, 10 * form.error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "method"),
    [
        pytest.param(710908, "min", id="the damping 1e-9"),
        pytest.param(710360, "max", id="the damping 5e-9"),
        pytest.param(710758, "min", id="the damping 1e-7"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*states were dropped", "ignore:the form keeps")
def test_complex_models_whose_best_form_has_some_damping_added(seed, method):
    sys, rng = model_of(seed)
    sys = cr.passivate(sys)
    phase = np.exp(1j * rng.uniform(0, 6, (sys.nstates, 1)))
    turned = cr.DescriptorSystem(
        phase * sys.A / phase.T, phase * sys.B, sys.C / phase.T, sys.D, dt=sys.dt
    )
    form = cr.to_ph(turned, method=method)
    assert cr.verify(form) and response_gap(turned, form) <= max(1e-8, 10 * form.error) <= 1e-4
