"""Seeded uncertain models: `python benchmarks/uncertain_models.py FIRST COUNT [EFFORT]`."""

import os
import sys
import time
import traceback
import warnings
from collections import Counter, defaultdict
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import engineered
import joblib

COLUMNS = ("models", "faults", "is_open", "is_open_in_other_units", "is_proven")


def attempt(examine, seed, effort):
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", category=RuntimeWarning, module="control_radii")
    try:
        return seed, examine(seed, effort)
    except Exception:
        return seed, {"family": "raised", "faults": [traceback.format_exc(limit=-4)]}


def main(examine, first, count, effort=1.0):
    started, totals = time.monotonic(), defaultdict(Counter)
    pool = joblib.Parallel(-1, return_as="generator_unordered")
    jobs = (joblib.delayed(attempt)(examine, seed, effort) for seed in range(first, first + count))
    for done, (seed, outcome) in enumerate(pool(jobs), 1):
        family = outcome["family"]
        counts = {key: int(bool(outcome.get(key, key == "models"))) for key in COLUMNS}
        for row in (family, "all"):
            totals[row].update(counts)
        for fault in outcome["faults"]:
            print(f"--- {family}, seed {seed}: {fault}", flush=True)
        if not done % 250:
            print(f"{time.monotonic() - started:.0f} s: {dict(totals['all'])}", flush=True)
    print("", *COLUMNS, sep="\t")
    for row, counts in sorted(totals.items()):
        print(row, *(counts[key] for key in COLUMNS), sep="\t")
    return bool(totals["all"]["faults"])


if __name__ == "__main__":
    sys.exit(
        main(engineered.examine, int(sys.argv[1]), int(sys.argv[2]), *map(float, sys.argv[3:]))
    )
