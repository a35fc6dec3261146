"""The benchmark: python tests/benchmarks/run.py [--data UK_FILE] [GROUP ...]"""

import argparse
import os
import platform
import sys
from pathlib import Path


def main():
    # Both must be settled before NumPy or the benchmark's own modules load.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    from benchmarks.harness import on_cores
    from benchmarks.rows import GROUPS

    parser = argparse.ArgumentParser(description="Time epiocp and its peers side by side.")
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(GROUPS)}; all by default")
    parser.add_argument("--data", type=Path, help="either UK case file, for the rows on uk_2020")
    args = parser.parse_args()
    if unknown := set(args.groups) - set(GROUPS):
        parser.error(f"unknown group {unknown.pop()}")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores\n")
    print("| work | epiocp | against | ratio | target | met |\n|---|---|---|---|---|---|", flush=True)
    missed = False
    with on_cores(1):
        for name in args.groups or GROUPS:
            for row in GROUPS[name](args.data):
                print(row, flush=True)
                missed |= row.met is not None and not row.met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
