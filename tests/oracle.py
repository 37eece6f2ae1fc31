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
    zero_forcing = problem.get("precoder", "zf") == "zf"
    leaks = [b - s * zero_forcing for b, s in zip(beta, sigma, strict=True)]

    def own(key, default=0):
        return per_client(problem.get(key, default), count)

    for link, efficiency in (("downlink", "bs_efficiency"), ("uplink", "ue_efficiency")):
        bits, times[link] = [0.0] * count, [problem.get("access_s", 0)] * count
        share, duty = problem.get(f"{link}_share", 1), problem.get(f"{link}_duty", 1)
        sessions = (allocation[link][key] for key in ("power_w", "duration_s", "active"))
        for power, duration, active in zip(*sessions, strict=True):
            uses.append(
                sum(power) / problem["bs_power_w"]
                if link == "downlink"
                else max(power) / problem["ue_power_w"]
            )
            for k in (k for k in range(count) if active[k]):
                if link == "downlink":
                    leak = leaks[k] * sum(power)
                else:
                    leak = sum(leaks[j] * power[j] for j in range(count))
                gain = problem["antennas"] - sum(active) * zero_forcing
                sinr = gain * sigma[k] * power[k] / (leak + noise_w)
                per_hz = math.log1p(sinr / 10 ** (problem.get("sinr_gap_db", 0) / 10)) / math.log(2)
                per_hz = min(per_hz, problem.get("max_bps_hz") or per_hz)
                bits[k] += band * share * duty * per_hz * duration[k]
                times[link][k] += duration[k]
                energy += duty * power[k] * duration[k] / own(efficiency, 1)[k]
        wanted = per_client(problem[f"{link}_bits"], count)
        uses += [want / got for want, got in zip(wanted, bits, strict=True)]
    hz = allocation["cpu_hz"]
    compute = [cycles / f for cycles, f in zip(problem["cycles"], hz, strict=True)]
    for k in range(count):
        energy += (own("alpha")[k] / 2 * hz[k] ** 3 + own("cpu_static_w")[k]) * compute[k]
        uses += [hz[k] / own("max_cpu_hz")[k], own("min_cpu_hz")[k] / hz[k]]
    down, up = times["downlink"], times["uplink"]
    latency = max(down) + max(up) + max(compute)
    if allocation["design"] != "sync":
        latency = max(max(down) + max(up), *map(sum, zip(down, compute, up, strict=True)))
    duty = problem.get("charge_pilots", False) * count / problem["coherence_samples"]
    for k in range(count):
        pilots_w = problem["pilot_power_w"] * duty / own("ue_efficiency", 1)[k]
        energy += (own("ue_circuit_w")[k] + pilots_w) * (down[k] + up[k])
    energy += problem.get("bs_circuit_w", 0) * latency
    return energy, latency, max(*uses, latency / problem["deadline_s"])
