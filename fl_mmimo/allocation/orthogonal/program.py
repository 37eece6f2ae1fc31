"""An interior-point method for geometric programs whose terms may also hold airtimes.

The variables x are logarithms, and the transfers' densities come first. Each function is

    log(weights · exp(exponents · [x, log airtimes])) + linear · x

which is convex, as no airtime has a negative exponent. The first function is minimised, and the
others are held at or below zero. docs/method.md says why that is convex.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from fl_mmimo.common.errors import SolverError
from fl_mmimo.physics.problem import Floats

TARGET_GAP, PROMISED_GAP = 1e-7, 1e-5
SPARE = 1e-9  # every limit is tightened by this, and then met to within it
REACH = 10.0  # how far a variable may be from the optimum, in judging a gradient that isn't zero


class Program(NamedTuple):
    """A program in this module's form. `log_airtime` also gives two derivatives of its values."""

    exponents: Floats  # [term, variable or airtime]
    weights: Floats  # [function, term]
    linear: Floats  # [function, variable]
    log_airtime: Callable[[Floats], tuple[Floats, Floats, Floats]]


class Solution(NamedTuple):
    """A program's optimum. Its objective and bound are those of the sum, not of its logarithm."""

    x: Floats
    objective: float  # infinite if the search was cut off
    bound: float
    prices: Floats  # of the limits
    steps: int


class _Pace(NamedTuple):
    longest_step: float  # of any variable
    least_centring: float
    most_steps: int


# Nothing makes a bold step descend. Where it goes astray, the same method starts again with care.
_PACES = (_Pace(4.0, 0.0, 40), _Pace(1.0, 0.3, 400))


def minimise(
    program: Program, start: Floats, cutoff: float = math.inf, enough: float = 0.0
) -> Solution:
    """The optimum of a feasible program, proved by its duality gap. `start` needn't be feasible.

    It stops early once the optimum can't be below `cutoff`, or a feasible point is below `enough`.
    """
    for pace in _PACES:
        with np.errstate(all="ignore"):  # a step that goes astray ends in NaN
            if found := _descend(program, start, pace, cutoff, enough):
                return found
    raise SolverError(
        "newton stopped before it had proved the optimum. Check the problem's units; if they are "
        "right, please report it with the output of Problem.to_dict()."
    )


class _Local(NamedTuple):
    """The values and derivatives of all a program's functions at one point."""

    values: Floats
    gradients: Floats
    sums: Floats
    terms: Floats
    of_terms: Floats  # the gradients of the terms' logarithms
    of_sums: Floats  # and those of the sums'
    curvature: Floats  # of the airtimes' logarithms

    @classmethod
    def at(cls, program: Program, x: Floats) -> "_Local":
        plain, timed = program.exponents[:, : x.size], program.exponents[:, x.size :]
        log_airtime, slope, curvature = program.log_airtime(x[: timed.shape[1]])
        terms, of_terms = np.exp(plain @ x + timed @ log_airtime), plain.copy()
        of_terms[:, : slope.size] += timed * slope
        sums = program.weights @ terms
        of_sums = (program.weights * terms / sums[:, None]) @ of_terms
        values = np.log(sums) + program.linear @ x
        return cls(values, of_sums + program.linear, sums, terms, of_terms, of_sums, curvature)

    def hessian(self, program: Program, factors: Floats) -> Floats:
        """The Hessian of the functions' sum, weighted by these factors."""
        shares, size = self.terms * (factors / self.sums @ program.weights), self.of_sums.shape[1]
        found: Floats = (self.of_terms.T * shares) @ self.of_terms
        found -= (self.of_sums.T * factors) @ self.of_sums
        diagonal = found.reshape(-1)[:: size + 1]
        diagonal[: self.curvature.size] += shares @ program.exponents[:, size:] * self.curvature
        diagonal += 1e-13 * factors.sum()  # covers the rounding in that difference
        return found


def _descend(
    program: Program, x: Floats, pace: _Pace, cutoff: float, enough: float
) -> Solution | None:
    here, acceptable = _Local.at(program, x), None
    slacks = np.maximum(-here.values[1:], 0.1)
    prices = 0.1 / slacks.size / slacks
    for steps in range(pace.most_steps):
        factors = np.concatenate([[1.0], prices])
        gap = REACH * np.abs(factors @ here.gradients).sum() - prices @ here.values[1:]
        if not math.isfinite(gap):
            break
        objective = math.exp(here.values[0])
        found = Solution(x, objective, objective * math.exp(-max(gap, 0)), prices, steps)
        if found.bound > cutoff:
            return found._replace(objective=math.inf)
        if here.values[1:].max() <= 0:
            # Near the shortest deadline, prices are so high that SPARE itself shows in the gap.
            spared = SPARE * prices.sum()
            if gap <= TARGET_GAP + spared or objective < enough:
                return found
            acceptable = found if gap <= PROMISED_GAP + 3 * spared else acceptable
        if (step := _step(here, here.hessian(program, factors), slacks, prices, pace)) is None:
            break
        length = 0.995 * step.to_boundary(slacks, prices, 1 / 0.995)
        length = min(length, pace.longest_step / np.abs(step.x).max())
        x, slacks = x + length * step.x, slacks + length * step.slacks
        prices, here = prices + length * step.prices, _Local.at(program, x)
    return acceptable


class _Step(NamedTuple):
    x: Floats
    slacks: Floats
    prices: Floats

    def to_boundary(self, slacks: Floats, prices: Floats, most: float) -> float:
        """The length at which the first slack or price reaches zero, or else `most`."""
        fall = max(-float((self.slacks / slacks).min()), -float((self.prices / prices).min()))
        return 1 / max(fall, 1 / most)


def _step(
    here: _Local, hessian: Floats, slacks: Floats, prices: Floats, pace: _Pace
) -> _Step | None:
    """Mehrotra's predictor and corrector. None if rounding has spoilt the Newton matrix."""
    rows, residuals, ratios = here.gradients[1:], here.values[1:] + SPARE + slacks, prices / slacks
    factor, failed = dpotrf(hessian + (rows.T * ratios) @ rows)
    if failed:
        return None

    def towards(aimed_prices: Floats | float) -> _Step:
        x = dpotrs(factor, -here.gradients[0] - (ratios * residuals + aimed_prices) @ rows)[0]
        of_slacks = -residuals - rows @ x
        return _Step(x, of_slacks, aimed_prices - prices - ratios * of_slacks)

    trial, gap = towards(0.0), float(slacks @ prices)
    length = trial.to_boundary(slacks, prices, 1.0)
    left = float((slacks + length * trial.slacks) @ (prices + length * trial.prices)) / gap
    aim = max(left**3 * gap, TARGET_GAP / 10)
    if pace.least_centring:  # if the gap closed while limits were broken, prices would run away
        aim = max(aim, pace.least_centring * max(gap, float(prices @ np.abs(residuals))))
        return towards(aim / slacks.size / slacks)
    return towards((aim / slacks.size - length * trial.slacks * trial.prices) / slacks)
