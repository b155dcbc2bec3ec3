"""Time control_radii and its peers side by side, and print Markdown tables.

python benchmarks/run.py [dense] [peers] [repair] [growth] [sparse]

Every measurement runs in a process of its own, with one BLAS thread and with the default. Time
is the median of repeated calls, after a warm-up unless that takes over eight seconds. Memory
is how far the calls raise the peak resident size (for "sparse", the whole process's peak).
"""

import functools
import json
import math
import os
import platform
import re
import resource
import statistics
import subprocess
import sys
import time
import timeit
from pathlib import Path

THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
TIME_LIMIT = 300


def peak_megabytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss would start from the parent's size
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def burst(call, count):
    """The median time, once the previous case's BLAS threads have stopped spinning."""
    time.sleep(0.3)
    return statistics.median(timeit.repeat(call, number=1, repeat=count))


def child(argument, *cases):
    """Time the cases in turns, so that a change in the machine's speed hits all alike."""
    from cases import CASES

    calls = [CASES[case](int(argument) if argument.isdigit() else argument) for case in cases]
    before = peak_megabytes()
    warm_ups = [burst(call, 1) for call in calls]
    repeats = {index: [] for index, took in enumerate(warm_ups) if took < 8}
    for _ in range(6 if sum(warm_ups[index] for index in repeats) < 1.5 else 2):
        for index, times in repeats.items():
            times.append(burst(calls[index], int(0.15 / warm_ups[index]) + 1))
    medians = [statistics.median(repeats.get(index, [took])) for index, took in enumerate(warm_ups)]
    print(json.dumps([medians, peak_megabytes() - before, peak_megabytes()]))


@functools.cache
def measure(argument, single, *cases):
    """(seconds of each case, added MB, total MB); NaN if a call fails or runs out of time."""
    environment = {key: value for key, value in os.environ.items() if key not in THREAD_VARIABLES}
    environment |= dict.fromkeys(THREAD_VARIABLES, "1") if single else {}
    command = [sys.executable, __file__, "--child", str(argument), *cases]
    try:
        run = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=TIME_LIMIT, check=True
        )
    except subprocess.SubprocessError as error:
        print(f"{cases}, {argument}: {type(error).__name__}", file=sys.stderr)
        return [math.nan] * len(cases), math.nan, math.nan
    return json.loads(run.stdout.splitlines()[-1])


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def both(text):
    return " / ".join(text(single) for single in (True, False))


def compared(argument, first, second):
    """The cells for two cases: both times, and the second over the first."""
    pairs = {single: measure(argument, single, first, second)[0] for single in (True, False)}
    return (
        both(lambda single: seconds(pairs[single][0])),
        both(lambda single: seconds(pairs[single][1])),
        both(lambda single: f"{float(f'{pairs[single][1] / pairs[single][0]:.3g}'):g}"),
    )


def memory(argument, case):
    return f"{measure(argument, False, case)[1]:.0f}"


def table(header, rows):
    print("\n| " + " | ".join(header) + " |\n|" + " --- |" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def dense():
    large = ["check_passivity, passive", "check_passivity, violated", "stability_radius, complex"]
    medium = [
        "stability_radius, real",
        "passivity_radius",
        "performance_radius",
        "max_passivity_radius",
    ]
    jobs = [(case, n) for case in large for n in (200, 1000)] + [(case, 200) for case in medium]
    table(
        ["job", "states", "E", "time", "time ÷ E", "MB"],
        ([case, n, *compared(n, "E", case), memory(n, case)] for case, n in jobs),
    )


def side_by_side(jobs):
    table(
        ["job", "peer", "model", "our time", "its time", "peer ÷ ours", "MB, ours and its"],
        (
            [ours, peer, on, *compared(on, ours, peer), f"{memory(on, ours)}, {memory(on, peer)}"]
            for ours, peer, on in jobs
        ),
    )


def peers():
    side_by_side(
        [("check_passivity, passive", "control.ispassive", 60)]
        + [("stability_radius, complex", "control.linfnorm", n) for n in (10, 200, 1000)]
    )


def repair():
    from cases import MODELS, fitted, np

    names = sorted(path.stem for path in MODELS.glob("vf_*.npz"))
    names = [name for name in names if np.linalg.norm(fitted(name).D, 2) < 1]
    if not names:
        print("\nNo vector fits were found; set RADII_MODELS to their folder.")
        return
    side_by_side(
        [("passivate", "scikit-rf", name) for name in names]
        + [("passivate", "KYP program", name) for name in names if fitted(name).nstates < 60]
    )
    for single in (True, False):
        ours, peer = np.sum(
            [measure(name, single, "passivate", "scikit-rf")[0] for name in names], axis=0
        )
        threads = "one thread" if single else "default"
        print(f"\nIn total, {threads}: {seconds(ours)} against scikit-rf's {seconds(peer)}")


def scaling(cases, sizes, memory_entry):
    def cell(n, case):
        result = measure(n, False, case)
        return f"{seconds(result[0][0])}, {result[memory_entry]:.0f} MB"

    table(["states", *cases], ([n, *(cell(n, case) for case in cases)] for n in sizes))


def growth():
    scaling(
        ["E", "check_passivity, violated", "stability_radius, complex"], (100, 200, 500, 1000), 1
    )


def sparse():
    cases = ["sparse stability_radius", "sparse passivity_radius", "sparse passivate"]
    scaling(cases, (10_000, 30_000, 100_000), 2)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (dense, peers, repair, growth, sparse)}
    if sys.argv[1:2] == ["--child"]:
        child(*sys.argv[2:])
    elif set(sys.argv[1:]) - set(sections):
        sys.exit(__doc__)
    else:
        print(f"{platform.platform()}, {os.cpu_count()} cores. Pairs are one thread / default.")
        for name in sys.argv[1:] or sections:
            sections[name]()
