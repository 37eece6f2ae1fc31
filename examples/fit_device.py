"""Fit a device's three costs of work to measurements of training, and print its scenario keys.

The table has a row for each network and batch size, as measured_training.csv has.
"""

import argparse
import sys

import numpy as np
from scipy.optimize import nnls

from fl_mmimo import InputError
from fl_mmimo.inputs import reading
from fl_mmimo.inputs.columns import Layout
from fl_mmimo.inputs.table_rows import tidy_name
from fl_mmimo.inputs.table_values import values_of

KEYS = ("cycles_per_flop", "cycles_per_activation", "cycles_per_parameter_update")
COUNTS = ("forward_macs", "activations", "parameters", "batch")


def read_rows(path):
    """The table's rows, read as fl-mmimo reads any table."""
    needed = ("model", *COUNTS, "seconds_per_sample")
    titles = {name: name.replace("_", "") for name in (*needed, "device", "joules_per_sample")}
    rows = reading.read_rows(path, Layout(titles, needed))
    columns = {name: [tidy_name(str(cell)) for cell in own] for name, own in rows.cells.items()}
    columns |= values_of(rows, optional=["joules_per_sample"])
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def numbers(rows, *columns):
    """These columns of the rows, with NaN for one that the table lacks."""
    return np.array([[row.get(name, np.nan) for row in rows] for name in columns])


def work_per_sample(rows):
    """Each row's FLOPs, activations and parameter updates. A multiply-add takes six FLOPs."""
    macs, activations, parameters, batch = numbers(rows, *COUNTS)
    return np.column_stack([6 * macs, activations, parameters / batch])


def fit(rows):
    """The seconds for one of each count, by least relative squares, and the mean power."""
    seconds, joules = numbers(rows, "seconds_per_sample", "joules_per_sample")
    relative = work_per_sample(rows) / seconds[:, None]
    scale = relative.max(axis=0)
    unit_s = nnls(relative / scale, np.ones(len(rows)))[0] / scale
    known = np.isfinite(joules)
    return unit_s, joules[known].sum() / seconds[known].sum() if known.any() else np.nan


def left_out_ratios(rows):
    """Predicted over measured seconds and joules, each from a fit that lacks the row's network."""
    ratios = []
    for network in dict.fromkeys(row["model"] for row in rows):
        unit_s, power_w = fit([row for row in rows if row["model"] != network])
        own = [row for row in rows if row["model"] == network]
        predicted = np.outer([1, power_w], work_per_sample(own) @ unit_s)
        ratios.append(predicted / numbers(own, "seconds_per_sample", "joules_per_sample"))
    return np.hstack(ratios)


def report(device, rows, cpu_hz):
    """Print the errors as comments, and below them the keys."""
    print(f"# {device!r}, {len(rows)} rows. On a network that was left out of the fit:")
    for name, ratio in zip(("times", "joules"), left_out_ratios(rows), strict=True):
        if (ratio := ratio[np.isfinite(ratio)]).size:
            median, worst = np.median(abs(ratio - 1)), np.maximum(ratio, 1 / ratio).max()
            print(f"# {name} are off by a median of {median:.0%}, and {worst:.2f} times at worst")
    unit_s, power_w = fit(rows)
    print(
        f'devices = "meizu-16t"  # for its modem\nmin_cpu_hz = {cpu_hz:g}\nmax_cpu_hz = {cpu_hz:g}'
    )
    for key, each_s in zip(KEYS, unit_s, strict=True):
        print(f"{key} = {each_s * cpu_hz:.3g}")
    print(f"cpu_static_w = {power_w:.3g}\n" if power_w > 0 else "# Add its cpu_static_w.\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", help="a text table or a workbook")
    parser.add_argument("--device", default="", help="fit only the devices whose name has this")
    parser.add_argument("--cpu-hz", type=float, default=1.7088e9, help="any will give these times")
    options, by_device = parser.parse_args(), {}
    try:
        for row in read_rows(options.table):
            if options.device.lower() in row.get("device", "").lower():
                by_device.setdefault(row.get("device", ""), []).append(row)
        if not by_device:
            raise ValueError(f"no row has a device like {options.device!r}")
        for device, rows in by_device.items():
            needed = numbers(rows, *COUNTS, "seconds_per_sample")
            if not ((needed > 0) & (needed < np.inf)).all():
                raise ValueError(f"{', '.join(COUNTS)} and the seconds must all be above zero")
            if len({row.get("model") for row in rows}) < 4:
                raise ValueError(
                    f"three costs need four networks or more, and {device!r} has fewer"
                )
            report(device, rows, options.cpu_hz)
    except InputError as error:
        sys.exit(str(error))
    except ValueError as error:
        sys.exit(f"{options.table}: {error}.")


if __name__ == "__main__":
    main()
