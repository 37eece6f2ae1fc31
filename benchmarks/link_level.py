"""A link-level simulation: Rayleigh channels, pilots, estimates and beams, with no closed form.

Even the estimator's coefficient is fitted to simulated pilots. Powers are over the noise power.
Run as a script, it sets the measured SINRs beside the model's.
"""

import argparse
from dataclasses import replace

import numpy as np

BATCHES = 20


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Circularly symmetric, of unit variance."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def sound(
    rng: np.random.Generator,
    gain: np.ndarray,
    antennas: int,
    pilot_w: float,
    draws: int,
    shared: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Channels and their linear MMSE estimates, both as [draw, antenna, client]."""
    count, alike = gain.shape[-1], (0, 1) if gain.ndim == 1 else 0  # a matrix has each antenna's
    channel = gaussian(rng, draws, antennas, count) * np.sqrt(gain)
    pilots = np.ones((count, 1)) if shared else np.fft.fft(np.eye(count))
    heard = np.sqrt(pilot_w) * channel @ pilots + gaussian(rng, draws, antennas, pilots.shape[1])
    despread = heard @ pilots.conj().T
    fit = (channel * despread.conj()).mean(axis=alike) / (abs(despread) ** 2).mean(axis=alike)
    return channel, despread * fit


def unit_power(beams: np.ndarray) -> np.ndarray:
    """Scale each beam to a mean power of one."""
    return beams / np.sqrt((abs(beams) ** 2).sum(axis=1).mean(axis=0))


def effective_sinr(wanted: np.ndarray, received: np.ndarray) -> np.ndarray:
    """The receiver knows only the mean of its gain; all else that it receives counts as noise."""
    signal = abs(wanted.mean(axis=0)) ** 2
    return signal / (received.mean(axis=0) - signal)


def unicast(
    rng: np.random.Generator,
    gain: np.ndarray,
    antennas: int,
    pilot_w: float,
    draws: int,
    power_w: np.ndarray,
    zero_forcing: bool,
) -> np.ndarray:
    """Downlink and uplink SINRs of the clients with power. All clients send pilots."""
    channel, estimate = (
        each[:, :, power_w > 0] for each in sound(rng, gain, antennas, pilot_w, draws, False)
    )
    power_w = power_w[power_w > 0]
    inverse = np.linalg.pinv(estimate).conj().transpose(0, 2, 1)
    beams = unit_power(inverse if zero_forcing else estimate)
    coupling = channel.conj().transpose(0, 2, 1) @ beams  # [draw, client, beam]
    wanted = np.diagonal(coupling, axis1=1, axis2=2) * np.sqrt(power_w)
    down = effective_sinr(wanted, abs(coupling) ** 2 @ power_w + 1)
    up = effective_sinr(wanted, power_w @ abs(coupling) ** 2 + (abs(beams) ** 2).sum(axis=1))
    return np.concatenate([down, up])


def multicast(
    rng: np.random.Generator,
    gain: np.ndarray,
    antennas: int,
    pilot_w: float,
    draws: int,
    power_w: float,
    shared: bool,
) -> np.ndarray:
    """Each client's SINR under one beam, the sum of the matched filters."""
    channel, estimate = sound(rng, gain, antennas, pilot_w, draws, shared)
    filters = unit_power(estimate)[:, :, : 1 if shared else None]
    beam = np.sqrt(power_w) * unit_power(filters.sum(axis=2, keepdims=True))
    wanted = (channel.conj() * beam).sum(axis=1)
    return effective_sinr(wanted, abs(wanted) ** 2 + 1)


def spread_deviation_db(points: int, each: int, precoder: str, draws: int, seed: int) -> float:
    """The worst deviation of ten clients' SINRs from the model, with antennas at several points."""
    from fl_mmimo import Scenario, allocate
    from fl_mmimo.physics.beams import beams_of
    from fl_mmimo.studies.drops import drop_problem

    cell = Scenario(antennas=points * each, access_points=points, precoder="mr", deadline_s=30)
    problem, rng = drop_problem(cell, seed, 0), np.random.default_rng(seed)
    power_w = allocate(problem, "async").downlink.power_w[0]
    gain = np.repeat(10 ** ((np.array(problem.gain_db) + 92 + 30) / 10), each, axis=0)
    model = beams_of(replace(problem, precoder=precoder))
    expected = np.concatenate([model.sinr(power_w, is_uplink) for is_uplink in (False, True)])
    measured = unicast(rng, gain, len(gain), 0.2, draws, power_w, precoder == "zf")
    return float(np.abs(10 * np.log10(measured / expected)).max())


def sum_error_ratio(gain_db: list[float], antennas: int, precoder: str, draws: int) -> float:
    """The error of a sum of simulated symbols, over the one that its allocation states."""
    from fl_mmimo import Scenario, allocate

    rng, weight = np.random.default_rng(0), np.arange(1.0, len(gain_db) + 1)
    cell = Scenario(antennas=antennas, precoder=precoder)
    found = allocate(cell.problem(gain_db, air_values=200_000, air_weight=weight), "air")
    root_w, gain = np.sqrt(found.uplink.power_w[-1]), 10 ** ((np.array(gain_db) + 122) / 10)
    channel, estimate = sound(rng, gain, antennas, 0.2, draws, False)
    filters = np.linalg.pinv(estimate) if precoder == "zf" else estimate.conj().transpose(0, 2, 1)
    mean_gain = np.diagonal(filters @ channel, axis1=1, axis2=2).mean(axis=0)
    symbols = gaussian(rng, draws, gain.size, 8)
    heard = channel * root_w @ symbols + gaussian(rng, draws, antennas, 8)
    error = weight / (mean_gain * root_w) @ (filters @ heard) - weight @ symbols
    return float((abs(error) ** 2).mean() / (weight @ weight) / found.repetitions / found.air_error)


def compare(
    gain_db: list[float], antennas: int, draws: int, seed: int
) -> dict[str, tuple[float, float]]:
    """Per case, the worst deviation from the model: relative, and in standard errors."""
    from fl_mmimo import Scenario
    from fl_mmimo.physics import radio
    from fl_mmimo.studies import multicast as closed

    rng, count = np.random.default_rng(seed), len(gain_db)
    problem = Scenario(antennas=antennas).problem(gain_db)
    link = (10 ** ((np.array(gain_db) + 92 + 30) / 10), antennas, 0.2, draws)
    cases = {
        "multicast, dedicated pilots": (
            multicast,
            (10.0, False),
            closed.dedicated_pilot_sinr(problem),
        ),
        "multicast, shared pilot": (multicast, (10.0, True), closed.shared_pilot_sinr(problem)),
    }
    for served in (count, count // 2, 1):
        power_w = rng.uniform(0.02, 0.2, count) * (rng.permutation(count) < served)
        for precoder, title in (("zf", "zero-forcing"), ("mr", "maximum ratio")):
            session = (replace(problem, precoder=precoder), power_w[None], np.array([served]))
            sinrs = (radio.downlink_sinr(*session), radio.uplink_sinr(*session))
            cases[f"{title}, {served} of {count} served"] = (
                unicast,
                (power_w, precoder == "zf"),
                np.concatenate([sinr[0, power_w > 0] for sinr in sinrs]),
            )
    found = {}
    for name, (simulate, arguments, model) in cases.items():
        batches = np.array([simulate(rng, *link, *arguments) for _ in range(BATCHES)])
        error, spread = abs(batches.mean(axis=0) - model), batches.std(axis=0, ddof=1)
        found[name] = (error / model).max(), (error / spread * np.sqrt(BATCHES)).max()
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000, help=f"in each of {BATCHES} batches")
    results = compare(list(np.linspace(-100, -127, 10)), 75, parser.parse_args().draws, seed=0)
    for case, (relative, errors) in results.items():
        print(f"{case}: at most {relative:.2%} from the model, {errors:.1f} standard errors")
    for precoder in ("zf", "mr"):
        ratio = sum_error_ratio(list(np.linspace(-100, -127, 10)), 75, precoder, 20_000)
        print(f"{precoder}: the analog sum's error is {ratio:.3f} times the stated one")
    arrays = [(64, 1), (32, 2), (8, 2), (21, 3), (4, 3), (16, 4), (3, 4), (4, 16)]
    for points, each, precoder in [(16, 1, "mr"), *((*array, "zf") for array in arrays)]:
        worst_db = [spread_deviation_db(points, each, precoder, 6000, seed) for seed in range(8)]
        figures = f"{np.median(worst_db):.2f} dB in the median drop, {max(worst_db):.2f} at worst"
        print(f"{precoder}, {points} points of {each} antennas: {figures}")
