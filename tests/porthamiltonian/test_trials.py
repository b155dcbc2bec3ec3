"""Seeded models through test, repair, form and radius.

RADII_PASSIVE sets how many, and RADII_SEED the first seed.
"""

import os

import pytest
from passive_trial import KINDS, trial

FIRST, COUNT = int(os.environ.get("RADII_SEED", 0)), int(os.environ.get("RADII_PASSIVE", 20))


@pytest.mark.parametrize(
    "seed",
    range(FIRST, FIRST + COUNT),
    ids=lambda seed: f"{KINDS[seed % len(KINDS)].__name__}-{seed}",
)
def test_every_model_gets_a_form_and_a_radius(seed):
    assert trial(seed).error <= 1e-4


@pytest.mark.parametrize("seed", [47, 307, 200607])
def test_a_negative_feedthrough_on_a_repeated_port(seed):
    assert abs(trial(seed).D).max() < 1e-6  # zero, or the margin that the trial asked for


@pytest.mark.parametrize("seed", [200022, 200272, 500052])
def test_a_stiff_free_chain_whose_pole_at_rest_is_just_stable(seed):
    assert trial(seed).error <= 1e-6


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
