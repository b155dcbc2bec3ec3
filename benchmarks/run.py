"""Time control_radii and its peers side by side, and print Markdown tables.

python benchmarks/run.py [dense] [peers] [repair] [growth] [sparse]

Every measurement runs in a process of its own, with one BLAS thread and with the default. Time
is the median of repeated calls, after a warm-up unless one call takes over five seconds. Memory
is how far the calls raise the peak resident size (for "sparse", the whole process's peak).
"""

import functools
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import time

THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
TIME_LIMIT = 300


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def child(case, argument):
    from cases import CASES

    call = CASES[case](int(argument) if argument.isdigit() else argument)
    before, times = peak_megabytes(), []
    while not times or (times[0] < 5 and (len(times) < 3 or sum(times[1:]) < 1.5)):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    print(
        json.dumps(
            [statistics.median(times[1:] or times), peak_megabytes() - before, peak_megabytes()]
        )
    )


@functools.cache
def measure(case, argument, single):
    """(seconds, added MB, total MB); NaN if the call fails or runs out of time."""
    environment = {key: value for key, value in os.environ.items() if key not in THREAD_VARIABLES}
    environment |= dict.fromkeys(THREAD_VARIABLES, "1") if single else {}
    command = [sys.executable, __file__, "--child", case, str(argument)]
    try:
        run = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=TIME_LIMIT, check=True
        )
    except subprocess.SubprocessError as error:
        print(f"{case}, {argument}: {type(error).__name__}", file=sys.stderr)
        return (float("nan"),) * 3
    return tuple(json.loads(run.stdout.splitlines()[-1]))


def seconds(value):
    return f"{value * 1e3:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def both(text):
    return " / ".join(text(single) for single in (True, False))


def times(case, argument):
    return both(lambda single: seconds(measure(case, argument, single)[0]))


def ratios(case, other, argument):
    return both(
        lambda single: (
            f"{measure(case, argument, single)[0] / measure(other, argument, single)[0]:.3g}"
        )
    )


def memory(case, argument):
    return f"{measure(case, argument, False)[1]:.0f}"


def table(header, rows):
    print("\n| " + " | ".join(header) + " |\n|" + " --- |" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def dense():
    large = [
        "E",
        "check_passivity, passive",
        "check_passivity, violated",
        "stability_radius, complex",
    ]
    medium = [
        "stability_radius, real",
        "passivity_radius",
        "performance_radius",
        "max_passivity_radius",
    ]
    jobs = [(case, n) for case in large for n in (200, 1000)] + [(case, 200) for case in medium]
    table(
        ["job", "states", "time", "in units of E", "MB"],
        ([case, n, times(case, n), ratios(case, "E", n), memory(case, n)] for case, n in jobs),
    )


def side_by_side(jobs):
    table(
        ["job", "model", "time", "peer", "its time", "peer ÷ ours", "MB, ours / peer"],
        (
            [
                ours,
                on,
                times(ours, on),
                peer,
                times(peer, on),
                ratios(peer, ours, on),
                f"{memory(ours, on)} / {memory(peer, on)}",
            ]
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
    for case in ("passivate", "scikit-rf"):
        total = both(
            lambda single, case=case: seconds(sum(measure(case, name, single)[0] for name in names))
        )
        print(f"\nTotal of {case} over the {len(names)} fits: {total}")


def growth():
    cases = ["E", "check_passivity, violated", "stability_radius, complex"]
    table(
        ["states", *cases],
        (
            [n, *(f"{seconds(measure(case, n, False)[0])}, {memory(case, n)} MB" for case in cases)]
            for n in (100, 200, 500, 1000)
        ),
    )


def sparse():
    cases = ["sparse stability_radius", "sparse passivity_radius", "sparse passivate"]
    table(
        ["states", *cases],
        (
            [n, *(f"{times(case, n)}, {measure(case, n, False)[2]:.0f} MB" for case in cases)]
            for n in (10_000, 30_000, 100_000)
        ),
    )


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
