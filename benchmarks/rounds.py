"""Seeded rounds for the benchmarks and the tests."""

from dataclasses import replace

import numpy as np

from fl_mmimo import InfeasibleError, Problem, allocate

PAPER = {
    "antennas": 75,
    "deadline_s": 1.0,
    "downlink_bits": 8e6,
    "uplink_bits": 8e6,
    "bandwidth_hz": 20e6,
    "coherence_samples": 200,
    "noise_dbm": -92.0,
    "bs_power_w": 10.0,
    "ue_power_w": 0.2,
    "pilot_power_w": 0.2,
    "max_cpu_hz": 5e9,
    "alpha": 5e-21,
}
NR_LINK = {"sinr_gap_db": 1.31, "max_bps_hz": 8.35, "access_s": 0.005}
NR_LINK |= {"downlink_share": 0.654, "uplink_share": 0.699}
NR_LINK |= {"downlink_duty": 0.743, "uplink_duty": 0.229}


def drop_gains_db(rng: np.random.Generator, clients: int, side_m: float = 250.0) -> list[float]:
    """Clients placed and shadowed as in the paper."""
    distances_m: list[float] = []
    while len(distances_m) < clients:
        distance_m = float(np.hypot(*rng.uniform(-side_m / 2, side_m / 2, 2)))
        if distance_m >= 35:
            distances_m.append(distance_m)
    loss_db = 148.1 + 37.6 * np.log10(np.array(distances_m) / 1000)
    return list(rng.normal(-loss_db, 7))


def paper_round(seed: int, clients: int = 10, **changes: object) -> Problem:
    """One drop at the paper's settings."""
    gain_db = drop_gains_db(np.random.default_rng(seed), clients)
    return Problem.from_dict({**PAPER, "gain_db": gain_db, "cycles": [1e6] * clients, **changes})


def tiny_round(seed: int) -> Problem:
    """A round of 5 to 10 phones with tiny payloads and uneven work."""
    rng = np.random.default_rng([seed, 3])
    clients, bits = int(rng.integers(5, 11)), 10 ** rng.uniform(3, 4.5)
    cycles = 10 ** rng.uniform(6.5, 7.3) * rng.lognormal(0, 0.45, clients)
    keys = {"alpha": 2e-28, "max_cpu_hz": 2e9, "downlink_bits": bits, "uplink_bits": bits}
    return paper_round(seed, clients, cycles=cycles, **keys)


def shortest_s(problem: Problem, design: str) -> float:
    """The shortest deadline, as a user would learn it."""
    try:
        allocate(replace(problem, deadline_s=1e-12), design)
    except InfeasibleError as error:
        return error.shortest_deadline_s
    raise AssertionError("A picosecond can't be enough.")


def random_round(
    seed: int,
    most_clients: int = 30,
    overheads: bool | None = None,
    all_keys: bool = False,
    real_link: bool = False,
    large: bool = False,
) -> Problem:
    """A round from the whole supported range; by default, every other one has overheads.

    With `all_keys`, each key beyond those is drawn too, for the round or for each client.
    With `real_link`, so are the link's keys, and the highest rate is often low enough to bind.
    A `large` round has 30 clients or more, evenly in their logarithm, with room for the pilots.
    """
    rng = np.random.default_rng(seed)

    def spread(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def per_client(typical: float, sigma: float) -> list[float]:
        return list(typical * rng.lognormal(0, sigma, clients))

    clients = round(spread(30, most_clients)) if large else int(rng.integers(1, most_clients + 1))
    alpha, max_cpu_hz = [(5e-21, 5e9), (2e-28, 2e9)][rng.integers(2)]
    uplink_bits = spread(1e4, 1e9)
    data = {
        **PAPER,
        "gain_db": drop_gains_db(rng, clients, rng.uniform(100, 650)),
        "antennas": clients + round(spread(1, 300)),
        "cycles": per_client(spread(1e6, 1e10), rng.uniform(0, 1)),
        "downlink_bits": spread(1e4, 1e9),
        "uplink_bits": per_client(uplink_bits, 0.7) if rng.random() < 0.3 else uplink_bits,
        "max_cpu_hz": per_client(max_cpu_hz, 0.4) if rng.random() < 0.3 else max_cpu_hz,
        "alpha": alpha,
    }
    if large:
        data["antennas"] = clients + round(spread(1, 3 * clients))
        data["coherence_samples"] = round(clients * spread(1.2, 5))
    stretch = 1 + spread(0.001, 99)
    if seed % 2 if overheads is None else overheads:
        data |= {
            "bs_circuit_w": spread(0.01, 100) * (rng.random() < 0.7),
            "ue_circuit_w": spread(0.001, 0.5) * (rng.random() < 0.7),
            "bs_efficiency": rng.uniform(0.2, 1),
            "ue_efficiency": rng.uniform(0.2, 1),
            "charge_pilots": bool(rng.integers(2)),
        }
    if all_keys:
        data |= _further_keys(rng, data)
    if real_link:
        data |= {f"{link}_share": rng.uniform(0.3, 1) for link in ("downlink", "uplink")}
        data |= {"downlink_duty": (duty := rng.uniform(0.1, 0.9)), "uplink_duty": 1 - duty}
        data["sinr_gap_db"] = rng.uniform(0, 6)
        data["max_bps_hz"] = spread(0.05, 10) if rng.random() < 0.9 else None
        data["access_s"] = spread(1e-4, 0.1) * (rng.random() < 0.7)
    problem = Problem.from_dict(data)
    return replace(problem, deadline_s=stretch * shortest_s(problem, "sync"))


def _further_keys(rng: np.random.Generator, data: dict) -> dict:
    clients, keys = len(data["gain_db"]), {}

    def varied(typical: object, sigma: float) -> np.ndarray:
        return typical * rng.lognormal(0, sigma * (rng.random() < 0.6), clients)

    def of_some() -> np.ndarray:
        return rng.random(clients) < rng.choice([0, 0.5, 1, 1])

    top_hz = np.ones(clients) * data["max_cpu_hz"]
    keys["downlink_bits"] = varied(data["downlink_bits"], 0.7)
    keys["alpha"] = varied(data["alpha"], 0.5)
    # The cheapest frequency, and the floor, run from a thousandth of the top one to above it.
    cheapest_hz = varied(top_hz * 10 ** (0.1 - 3 * rng.random() ** 2), 0.4)
    keys["cpu_static_w"] = keys["alpha"] * cheapest_hz**3 * of_some()
    floor_hz = varied(top_hz * 10 ** (0.1 - 3 * rng.random() ** 2), 0.4)
    keys["min_cpu_hz"] = np.minimum(floor_hz, top_hz) * of_some()
    if "ue_circuit_w" in data:
        keys["ue_circuit_w"] = varied(data["ue_circuit_w"], 0.5)
        keys["ue_efficiency"] = np.minimum(varied(data["ue_efficiency"], 0.5), 1)
    if rng.random() < 0.4:
        keys |= {
            "precoder": "mr",
            "antennas": max(data["antennas"] - int(rng.integers(clients)), 1),
        }
    return keys
