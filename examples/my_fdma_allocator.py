"""An allocator for FDMA. Run this to see it beside the optimum and the usual baseline."""

import numpy as np

import fl_mmimo


def more_band_for_the_weak(problem, design):
    """Shares of the band and powers that grow with the path loss."""
    weakness = 10 ** (-np.array(problem.gain_db) / 40)
    share = weakness / weakness.sum()
    answer = {"downlink_band_share": share, "uplink_band_share": share}
    answer["downlink_power_w"] = 0.05 * problem.bs_power_w * share
    answer["uplink_power_w"] = problem.ue_power_w * weakness / weakness.max()
    spare_s = problem.deadline_s - sum(map(max, fl_mmimo.link_times_s(problem, design, answer)))
    if spare_s < max(np.divide(problem.cycles, problem.max_cpu_hz)):
        return None  # it can't meet this deadline
    return answer | {"cpu_hz": np.maximum(np.divide(problem.cycles, spare_s), problem.min_cpu_hz)}


if __name__ == "__main__":
    problem = fl_mmimo.Scenario(deadline_s=4).problem(np.linspace(-95, -115, 10))
    for method in ("newton", more_band_for_the_weak, "heuristic"):
        print(fl_mmimo.allocate(problem, "fdma", method))
