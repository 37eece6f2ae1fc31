"""What a bit costs each client on each link, at the power at which it costs least."""

import numpy as np

from fl_mmimo.model.link import RateLaw, rate_laws
from fl_mmimo.model.problem import Floats, Problem
from fl_mmimo.model.radio import LoneLinks

# A client's own leakage lowers its cheapest power to one of these shares.
_POWER_SHARES = 0.75 ** np.arange(10)[:, None]
# Where more clients than this share a modem, their prices are interpolated between so many gains.
TABLE_GAINS = 2048
_MOST_TABLES = 8


def bit_prices(cell: Problem, gain_db: Floats, busy_w: Floats, efficiency: Floats) -> Floats:
    """A bit's joules, its seconds, and its seconds at full power, as [link, those three, client].

    `busy_w` is what each client pays beside its signal while it is served, and `efficiency` is
    that of its amplifier.
    """
    prices, left = np.empty((2, 3, gain_db.size)), np.isfinite(gain_db)
    prices[..., ~left] = np.nan
    for _ in range(_MOST_TABLES if gain_db.size > TABLE_GAINS else 0):
        first = int(left.argmax())
        alike = left & (busy_w == busy_w[first]) & (efficiency == efficiency[first])
        if np.count_nonzero(alike) <= TABLE_GAINS:
            break
        if alike.all():
            return _interpolated(cell, gain_db, busy_w[first], efficiency[first])
        prices[..., alike] = _interpolated(cell, gain_db[alike], busy_w[first], efficiency[first])
        left &= ~alike
    prices[..., left] = _exact(cell, gain_db[left], busy_w[left], efficiency[left])
    return prices


def _exact(cell: Problem, gain_db: Floats, busy_w: Floats, efficiency: Floats) -> Floats:
    def link(law: RateLaw, limit_w: float, efficiency: Floats | float) -> list[Floats]:
        links = LoneLinks(cell, gain_db, law)
        unleaked_w = links.power_w(links.cheapest_bps(busy_w * efficiency))
        power_w = np.minimum(_POWER_SHARES * unleaked_w, limit_w)
        bit_s = 1 / links.rate_bps(power_w)
        bit_j = (law.duty * power_w / efficiency + busy_w) * bit_s
        best = bit_j.argmin(axis=0), np.arange(gain_db.size)
        return [bit_j[best], bit_s[best], 1 / links.rate_bps(limit_w)]

    down, up = rate_laws(cell)
    return np.array(
        [link(down, cell.bs_power_w, cell.bs_efficiency), link(up, cell.ue_power_w, efficiency)]
    )


def _interpolated(cell: Problem, gain_db: Floats, busy_w: float, efficiency: float) -> Floats:
    lowest_db, span_db = gain_db.min(), max(np.ptp(gain_db), 1e-9)
    grid_db = np.linspace(lowest_db, lowest_db + span_db, TABLE_GAINS)
    table = _exact(cell, grid_db, np.full(TABLE_GAINS, busy_w), np.full(TABLE_GAINS, efficiency))
    place = (gain_db - lowest_db) * ((TABLE_GAINS - 1) / span_db)
    below = np.minimum(place.astype(np.intp), TABLE_GAINS - 2)
    place -= below
    prices = np.empty((2, 3, gain_db.size))
    for at in np.ndindex(2, 3):  # row by row, which stays in the processor's cache
        row = np.diff(table[at]).take(below, mode="clip", out=prices[at])
        row *= place
        row += table[at].take(below, mode="clip")
    return prices
