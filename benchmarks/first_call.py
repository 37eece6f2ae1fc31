"""The first call of sb with an empty cache, for this tree and another, in turn."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PROGRAM = 'from fl_mmimo import *; allocate(Scenario().problem([-100, -110]), "sb")'


def first_call_s(tree: Path) -> float:
    """The wall time of a whole process."""
    with tempfile.TemporaryDirectory() as scratch:
        env, start_s = os.environ | {"NUMBA_CACHE_DIR": scratch}, time.perf_counter()
        subprocess.run(
            [sys.executable, "-c", PROGRAM], cwd=tree, env=env, capture_output=True, check=True
        )
        return time.perf_counter() - start_s


def main() -> None:
    """Print both median times and their ratio. The machine must be idle."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of another commit")
    trees = Path(__file__).parents[1], parser.parse_args().other
    pairs = [[first_call_s(tree) for tree in trees] for _ in range(3)]
    this_s, other_s = map(statistics.median, zip(*pairs, strict=True))
    print(f"this tree {this_s:.1f} s, the other {other_s:.1f} s, ratio {this_s / other_s:.2f}")


if __name__ == "__main__":
    main()
