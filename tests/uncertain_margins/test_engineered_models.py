"""Seeded models as engineers write them; `benchmarks/uncertain_models.py` runs thousands."""

import engineered
import pytest


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(7), *range(11, 36), 101827])
def test_no_fault_is_found(seed):
    outcome = engineered.examine(seed)
    assert outcome["faults"] == [] and not outcome["is_open"]
    assert outcome["is_proven"] or outcome["family"] == "positioner"


def test_brute_force_notices_a_false_bracket():
    trial = engineered.Trial(4)
    result = trial.ask(trial.model())
    wide = engineered.SimpleNamespace(**vars(result) | {"lower": 1.05 * result.upper})
    harmless = {name: trial.family.constants[name] for name in trial.ranges}
    idle = engineered.SimpleNamespace(**vars(result) | {"worst": harmless, "reason": ""})
    assert "the bound is false" in next(trial.brute_force(wide))
    assert "nothing is wrong" in next(trial.brute_force(idle))
