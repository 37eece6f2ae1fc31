"""One round's problem from a client table, with no training run behind it."""

import numpy as np

from fl_mmimo.allocation.allocate import check_size
from fl_mmimo.allocation.schemes import Scheme
from fl_mmimo.cell.channel import Channel, path_loss_db
from fl_mmimo.cell.idle_energy import note_single_rounds
from fl_mmimo.cell.scenario import (
    Scenario,
    hardware_of,
    has_paper_cpu,
    usual_cycles,
    usual_download_bits,
    usual_upload_bits,
)
from fl_mmimo.cell.scenario_checks import REAL_CYCLES_PER_SAMPLE, note_paper_cpu
from fl_mmimo.cell.table_in_cell import in_cell
from fl_mmimo.common.errors import InputError
from fl_mmimo.common.notes import warn
from fl_mmimo.common.streams import Lots
from fl_mmimo.inputs import client_table
from fl_mmimo.inputs.client_table import ClientTable, device_column
from fl_mmimo.physics.path_loss import URBAN
from fl_mmimo.physics.problem import Floats, Problem, one_or_each


def problem_from_table(
    table: ClientTable, scenario: Scenario, round_: int | None, seed: int, scheme: Scheme
) -> tuple[Problem, list[str], Floats]:
    """The problem, with the names and batteries of its clients."""
    table = in_cell(table, scenario)
    note_single_rounds(scenario)
    if scenario.devices is None and client_table.has_column(table, "device"):
        scenario = scenario.replace(devices="phone")  # for its work
    traced = client_table.traced_rounds(table)
    if traced is None and round_ is not None:
        raise InputError("--round needs a table with a round column. Leave it out.")
    if traced is not None:
        round_ = int(traced[0]) if round_ is None and traced.size == 1 else round_
        if round_ not in traced.tolist():
            raise InputError(
                f"The table is a trace of rounds {traced[0]} to {traced[-1]}. Choose one that it "
                "has with --round."
            )
    values, by_distance = client_table.channel_in_round(table, round_ or 1)
    present, pool = np.flatnonzero(~np.isnan(values[0])), len(table.names)
    if not present.size:
        raise InputError(f"No client has a signal in round {round_}. Choose another with --round.")
    try:
        check_size(present.size, scenario, *scheme)
    except InputError as error:
        raise InputError(
            f"{error} To draw some of the table's rows, add --sample-rows 10."
        ) from None
    if by_distance and scenario.channel in URBAN:
        warn(
            "assumed",
            "A distance doesn't say who has a line of sight, so nobody is taken to have one.",
        )
    if by_distance and scenario.access_points != 1:
        places_m = client_table.positions_in_round(table, round_ or 1)
        values = Channel(scenario, Lots(seed), 0).distances_m(places_m)
    values = values[:, present]
    gain_db = -path_loss_db(scenario, values, False) if by_distance else values

    def column(name: str, default: float | Floats) -> Floats:
        return device_column(table, name, np.full(pool, default, dtype=float))[present]

    paper_cpu = has_paper_cpu(scenario) and not client_table.has_column(table, "alpha")
    if (
        paper_cpu
        and column("cycles_per_sample", scenario.cycles_per_sample or 0).max()
        > REAL_CYCLES_PER_SAMPLE
    ):
        note_paper_cpu()
    downlink_bits = column("downlink_bits", usual_download_bits(scenario))
    uplink_bits = column("uplink_bits", scenario.uplink_bits or np.nan)
    uplink_bits = np.where(np.isnan(uplink_bits), usual_upload_bits(downlink_bits), uplink_bits)
    hardware = hardware_of(scenario, Lots(seed), pool, table)
    problem = scenario.problem(
        gain_db.tolist(),
        cycles=usual_cycles(scenario, hardware, table)[present],
        downlink_bits=one_or_each(downlink_bits),
        uplink_bits=one_or_each(uplink_bits),
        **hardware.among(present).problem_keys(),
    )
    names = [table.names[client] for client in present]
    return problem, names, column("battery_j", scenario.battery_j or np.inf)
