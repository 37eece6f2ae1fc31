"""Joules to 90% on MNIST over the analog uplink and over digital ones, at equal errors of the sum.

Each run is trained once on the paper's cell, and replayed on `5g-phones`. It resumes.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

import fl_mmimo
from coder import coded, trained
from fl_mmimo.compression.decoding import decode
from fl_mmimo.report import style
from fl_mmimo_mnist import data, loop
from fl_mmimo_mnist.job import Training

BITS, COHORTS, TARGET = (1, 2, 4), (10, 50), 0.9
TRAINING = Training(partition="dirichlet:0.3", learning_rate=0.1)
UNCODED = ("digital, uncoded", "analog, uncoded download")


def rounding_error(bits: float, data_dir: Path) -> float:
    """The squared error of a real update that is coded at so many bits, over its variance."""
    before, after = trained(data_dir, 26)[-1]
    received = [array for array, *_ in decode(coded(after, bits, before), before)]
    old, new, got = (np.concatenate([*map(np.ravel, each)]) for each in (before, after, received))
    return float(f"{np.mean((got - new) ** 2) / np.var(new - old):.2g}")


def by_lot(view: fl_mmimo.SelectionView, bits: float | None) -> list[fl_mmimo.Order]:
    return [fl_mmimo.Order(k, uplink_bits_per_value=bits) for k in view.best(0 * view.wait)]


def contenders(errors: list[float]) -> dict[str, dict]:
    found = {UNCODED[0]: {"design": "sb"}, UNCODED[1]: {"design": "air"}}
    for bits, error in zip(BITS, errors, strict=True):
        cell = fl_mmimo.Scenario(air_error=error)
        found[f"digital {error}"] = {"compression": "auto", "selection": partial(by_lot, bits=bits)}
        found[f"analog {error}"] = {"compression": "auto", "design": "air", "scenario": cell}
    return {name: {"selection": partial(by_lot, bits=None)} | own for name, own in found.items()}


def on_phones(found: fl_mmimo.Comparison) -> fl_mmimo.Comparison:
    def replayed(run: fl_mmimo.Ledger) -> fl_mmimo.Ledger:
        error = run.settings["scenario"]["air_error"]
        return fl_mmimo.replay(run, scenario="5g-phones", air_error=error)

    runs = {each.label: [replayed(s.ledger) for s in each.scores] for each in found.contenders}
    return fl_mmimo.compare(runs, TARGET, equal_time=False)


def draw(found: dict[str, fl_mmimo.Comparison], errors: list[float], path: Path) -> None:
    figure, panels = style.new_figure(style.PAGE, 4.4, 2, 2, sharex=True)
    for axes, (title, each) in zip(panels, found.items(), strict=True):
        joules = {row["contender"]: row["energy_j"] for row in each.rows}
        for at, kind in enumerate(("digital", "analog")):
            line = style.series_line(at) | {"linestyle": "-"}
            own = [joules[f"{kind} {error}"] for error in errors]
            axes.plot(errors, own, label=f"{kind}, 5-bit download", **line)
            uncoded = {"color": line["color"], "linestyle": "--", "linewidth": 1}
            axes.axhline(joules[UNCODED[at]], label=UNCODED[at], **uncoded)
        axes.set(title=title, ylabel=f"Energy to {TARGET:.0%} (J)", xscale="log")
        axes.set_ylim(0, 1.1 * max(joules.values()))
    for axes in panels[2:]:
        axes.set_xlabel("Relative error of the sum")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    style.save(figure, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--data-dir", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/analog"))
    given = parser.parse_args()
    source = data.locate(given.data_dir, False, "mnist")
    errors, found = [rounding_error(bits, source) for bits in BITS], {}
    for size in COHORTS:
        found[f"The paper's cell, K = {size}"] = result = fl_mmimo.study(
            loop.train, TRAINING.clients, contenders(errors), target_accuracy=TARGET,
            seeds=given.seeds, most_rounds=100, equal_time=False, out=given.out / str(size),
            meter=False, training=TRAINING, data_dir=source, cohort_size=size, epochs=1,
        )  # fmt: skip
        found[f"5g-phones, K = {size}"] = on_phones(result)
    for title, each in found.items():
        print(title, each, "", sep="\n")
    draw(found, errors, given.out / "analog.png")
