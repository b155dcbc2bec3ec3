"""Seeded loops, wired and sampled: `python benchmarks/wired_loops.py FIRST COUNT [EFFORT]`."""

import sys

from uncertain_models import main

if __name__ == "__main__":
    from wired import examine

    sys.exit(main(examine, int(sys.argv[1]), int(sys.argv[2]), *map(float, sys.argv[3:])))
