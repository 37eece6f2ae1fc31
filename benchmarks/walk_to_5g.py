"""Replay a run from its own cell to 5g-phones, an effect at a time, and vary each estimate."""

import argparse
import json
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from fl_mmimo import Scenario, load_run

DESIGNS = ("sync", "async", "sb")
REAL = Scenario.load("5g-phones").to_dict()
STEPS = {  # the keys that each step takes over from 5g-phones, or sets
    "The paper's model, with textbook phones": (),
    "The Pixel 3's CPU and modem": {"devices": "pixel-3"},
    "The base station's circuits and amplifier, and pilots": (
        *("bs_preset", "bs_share", "bs_efficiency", "charge_pilots"),
    ),
    "A deadline of 10 s": ("deadline_s",),
    "Shadowing that stays": ("shadowing_correlation",),
    "SINR gap, highest rate and overheads": (
        *("sinr_gap_db", "max_bps_hz", "downlink_share", "uplink_share"),
    ),
    "The TDD pattern": ("downlink_duty", "uplink_duty"),
    "The access time": ("access_s",),
    "The Meizu's training": ("devices",),
    "Listening, the tail and wake-ups": (
        *("modem_listen_w", "modem_listen_s", "modem_tail_w", "modem_tail_s", "modem_wake_j"),
    ),
    "The wait to reach clients": ("modem_tail_delay_s", "modem_wake_delay_s"),
}
VARIED = (
    ("access_s",),
    ("modem_wake_j",),
    ("modem_listen_w",),
    ("modem_tail_w",),
    ("modem_tail_delay_s", "modem_wake_delay_s"),
    ("bs_share",),
    ("cycles_per_flop", "cycles_per_activation", "cycles_per_parameter_update"),
)


def replayed(run: Path, flags: list[str]) -> list[tuple[float, float]]:
    """Each design's joules and seconds, by the command `fl-mmimo replay`."""
    designs = [f"--design={each}" for each in DESIGNS[::-1]]
    with TemporaryDirectory() as out:
        command = [Path(sys.executable).with_name("fl-mmimo"), "replay", run, "--out", out]
        done = subprocess.run([*command, *designs, *flags], capture_output=True, text=True)
        if done.returncode:
            sys.exit(done.stderr)
        ends = [load_run(out).rows_of((design, "newton"))[-1] for design in DESIGNS]
    return [(row["cumulative_energy_j"], row["cumulative_time_s"]) for row in ends]


def as_flags(keys: dict[str, object]) -> list[str]:
    return [f"--set={key}={json.dumps(value)}".replace('"', "") for key, value in keys.items()]


def walk() -> Iterator[list[str]]:
    """The flags of each step, which keeps those before it."""
    keys: dict[str, object] = {}
    for step in STEPS.values():
        keys |= step if isinstance(step, dict) else {key: REAL[key] for key in step}
        yield as_flags(keys)


def main() -> None:
    """Print two Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="a run of the example with --deadline 1")
    real = ["--scenario=5g-phones"]
    scaled = [{key: f * REAL[key] for key in keys} for keys in VARIED for f in (0.5, 2)]
    with ThreadPoolExecutor(2) as pool:
        charge = partial(pool.map, partial(replayed, parser.parse_args().run))
        *steps, whole = charge([*walk(), real])
        varied = [each[-1][0] for each in charge(real + as_flags(keys) for keys in scaled)]
    print("| Adding | `sync`, J | `async`, J | `sb`, J | `sb`, s | Below `sync` | Below `async` |")
    print("|---" * 7 + "|")
    for title, ((sync_j, _), (async_j, _), (sb_j, sb_s)) in zip(STEPS, steps, strict=True):
        leads = f"{1 - sb_j / sync_j:.1%} | {1 - sb_j / async_j:.1%}"
        print(f"| {title} | {sync_j:.4g} | {async_j:.4g} | {sb_j:.4g} | {sb_s:.3g} | {leads} |")
    if steps[-1] != whole:
        sys.exit("The last step isn't 5g-phones. Give a run of the default cell.")
    print("\n| Constant | Halved | Doubled |\n|---|---|---|")
    for keys, *pair_j in zip(VARIED, varied[::2], varied[1::2], strict=True):
        changes = " | ".join(f"{each_j / whole[-1][0] - 1:+.1%}" for each_j in pair_j)
        print(f"| {', '.join(f'`{key}`' for key in keys)} | {changes} |")


if __name__ == "__main__":
    main()
