"""The paper's expressions in plain loops, on plain JSON. Nothing here comes from fl_mmimo."""

import math


def per_client(value, count):
    return value if isinstance(value, list) else [value] * count


def recompute(problem, allocation):
    """Energy, latency, and the worst use of any limit, where 1 is exactly at it."""
    count = len(problem["gain_db"])
    noise_w = 10 ** (problem["noise_dbm"] / 10) / 1000
    beta = [10 ** (gain / 10) for gain in problem["gain_db"]]
    pilot = count * problem["pilot_power_w"] / noise_w
    sigma = [pilot * b * b / (pilot * b + 1) for b in beta]
    band = problem["bandwidth_hz"] * (1 - count / problem["coherence_samples"])
    energy, uses, times = 0.0, [], {}
    for link, efficiency in (("downlink", "bs_efficiency"), ("uplink", "ue_efficiency")):
        bits, times[link] = [0.0] * count, [0.0] * count
        sessions = (allocation[link][key] for key in ("power_w", "duration_s", "active"))
        for power, duration, active in zip(*sessions, strict=True):
            uses.append(
                sum(power) / problem["bs_power_w"]
                if link == "downlink"
                else max(power) / problem["ue_power_w"]
            )
            for k in (k for k in range(count) if active[k]):
                if link == "downlink":
                    leak = (beta[k] - sigma[k]) * sum(power)
                else:
                    leak = sum((beta[j] - sigma[j]) * power[j] for j in range(count))
                sinr = (problem["antennas"] - sum(active)) * sigma[k] * power[k] / (leak + noise_w)
                bits[k] += band * math.log1p(sinr) / math.log(2) * duration[k]
                times[link][k] += duration[k]
                energy += power[k] * duration[k] / problem.get(efficiency, 1)
        wanted = per_client(problem[f"{link}_bits"], count)
        uses += [want / got for want, got in zip(wanted, bits, strict=True)]
    hz, top_hz = allocation["cpu_hz"], per_client(problem["max_cpu_hz"], count)
    compute = [cycles / f for cycles, f in zip(problem["cycles"], hz, strict=True)]
    energy += sum(
        problem["alpha"] / 2 * c * f * f for c, f in zip(problem["cycles"], hz, strict=True)
    )
    down, up = times["downlink"], times["uplink"]
    latency = max(down) + max(up) + max(compute)
    if allocation["design"] != "sync":
        latency = max(max(down) + max(up), *map(sum, zip(down, compute, up, strict=True)))
    served_w = problem.get("ue_circuit_w", 0)
    if problem.get("charge_pilots"):
        duty = count / problem["coherence_samples"]
        served_w += problem["pilot_power_w"] * duty / problem.get("ue_efficiency", 1)
    energy += served_w * (sum(down) + sum(up)) + problem.get("bs_circuit_w", 0) * latency
    uses += [f / top for f, top in zip(hz, top_hz, strict=True)]
    return energy, latency, max(*uses, latency / problem["deadline_s"])
