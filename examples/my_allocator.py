"""An allocator of your own. Try it with --method examples/my_allocator.py:fair."""

import numpy as np

from fl_mmimo import link_times_s


def fair(problem, design):
    """Powers in inverse proportion to the gains, and the slowest CPUs that are done in time."""
    weakness = 10 ** (-np.array(problem.gain_db) / 10)
    answer = {
        "downlink_power_w": problem.bs_power_w * weakness / weakness.sum(),
        "uplink_power_w": problem.ue_power_w * weakness / weakness.max(),
    }
    if design == "sb":  # the strongest client leaves the downlink first, and joins the uplink last
        answer |= {"downlink_order": weakness.argsort(), "uplink_order": weakness.argsort()[::-1]}
    down_s, up_s = link_times_s(problem, design, answer)
    spare_s = problem.deadline_s - down_s.max() - up_s.max()
    if spare_s < max(np.divide(problem.cycles, problem.max_cpu_hz)):
        return None  # it can't meet this deadline
    return answer | {"cpu_hz": np.maximum(np.divide(problem.cycles, spare_s), problem.min_cpu_hz)}
