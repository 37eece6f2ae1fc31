"""The first call of sb with an empty cache, for this tree and another, at the same time."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

PROGRAM = """
import time
start = time.process_time()
from fl_mmimo import Scenario, allocate
allocate(Scenario().problem([-100, -110]), "sb")
print(time.process_time() - start)
"""


def main() -> None:
    """Print both processor times and their ratio. Side by side, both suffer the same load."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of another commit")
    trees, running = (Path(__file__).parents[1], parser.parse_args().other), []
    with tempfile.TemporaryDirectory() as scratch:
        for number, tree in enumerate(trees):
            env = os.environ | {"NUMBA_CACHE_DIR": f"{scratch}/{number}"}
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            running.append(
                subprocess.Popen([sys.executable, "-c", PROGRAM], cwd=tree, env=env, **pipes)
            )
        this_s, other_s = (float(process.communicate()[0]) for process in running)
    print(f"this tree {this_s:.1f} s, the other {other_s:.1f} s, ratio {this_s / other_s:.2f}")


if __name__ == "__main__":
    main()
