"""Models as users build them, against proofs in exact arithmetic.

RADII_BUILT sets how many, and RADII_SEED the first seed.
"""

import os

import pytest
from built import FAMILIES
from built_trial import trial

FIRST, COUNT = int(os.environ.get("RADII_SEED", 0)), int(os.environ.get("RADII_BUILT", 110))
# Models that once showed a fault.
HARD = [3044, 3848, 3869, 5058, 5068, 5718, 5838, 8291, 8325, 8362, 8877, 8895, 8996, 14027, 14676]
HARD += [10**6 + k for k in (1618, 1798, 2113, 2988, 3180, 4762, 5398, 5534, 5919, 6423)]
HARD += [2002112, 2002317]


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [*range(FIRST, FIRST + COUNT), *HARD],
    ids=lambda seed: f"{FAMILIES[seed % len(FAMILIES)].__name__}-{seed}",
)
def test_every_claim_is_proven(seed):
    assert trial(seed).faults == []
