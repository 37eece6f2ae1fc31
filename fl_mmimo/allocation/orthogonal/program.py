"""An interior-point method for geometric programs whose terms may also hold airtimes.

The variables x are logarithms, and the transfers' densities come first. Each function is

    log(weights · exp(exponents · [x, log airtimes])) + linear · x

which is convex, as no airtime has a negative exponent. The first function is minimised, and the
others are held at or below zero. docs/access.md has the two programs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv, dpotrs

from fl_mmimo.model.errors import SolverError
from fl_mmimo.model.problem import Floats

TARGET_GAP, PROMISED_GAP = 1e-7, 1e-5
SPARE = 1e-9  # every limit is tightened by this, and then met to within it
REACH = 10.0  # how far a variable may be from the optimum, in judging a gradient that isn't zero


class Program(NamedTuple):
    """`log_airtime` gives the airtimes' logarithms, with two derivatives."""

    exponents: Floats  # [term, variable or airtime]
    weights: Floats  # [function, term]
    linear: Floats  # [function, variable]
    log_airtime: Callable[[Floats], tuple[Floats, Floats, Floats]]


class Solution(NamedTuple):
    """The objective and its lower bound are those of the sum, not of its logarithm."""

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
_PACES = (_Pace(4.0, 0.0, 40), _Pace(1.0, 0.3, 200), _Pace(0.3, 0.7, 1000))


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
    """All functions at one point."""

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
        """That of the functions' sum with these factors."""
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
    """Mehrotra's predictor and corrector, with a slack for each limit."""
    here, acceptable = _Local.at(program, x), None
    slacks = np.maximum(-here.values[1:], 0.1)
    factors = np.append(1.0, 0.1 / slacks.size / slacks)
    prices = factors[1:]
    for steps in range(pace.most_steps):
        limits, rows = here.values[1:] + SPARE, here.gradients[1:]
        gap = REACH * np.abs(factors @ here.gradients).sum() - prices @ here.values[1:]
        if not math.isfinite(gap):
            break
        objective = math.exp(here.values[0])
        bound = objective * math.exp(-max(gap, 0))
        if bound > cutoff:
            return Solution(x, math.inf, bound, prices, steps)
        if limits.max() <= SPARE:
            found = Solution(x, objective, bound, prices.copy(), steps)
            if gap - SPARE * prices.sum() <= TARGET_GAP or objective < enough:
                return found
            acceptable = found if gap - SPARE * prices.sum() <= PROMISED_GAP else acceptable
        residuals, ratios = limits + slacks, prices / slacks
        matrix = here.hessian(program, factors) + (rows.T * ratios) @ rows
        pull = -here.gradients[0] - (ratios * residuals) @ rows
        factor, step, failed = dposv(matrix, pull)
        if failed:
            break
        slack_step = -residuals - rows @ step
        price_step = -prices - ratios * slack_step
        length, mean = _to_boundary(slacks, slack_step, prices, price_step), slacks @ prices
        left = (slacks + length * slack_step) @ (prices + length * price_step) / mean
        aim = max(max(left**3, pace.least_centring) * mean, TARGET_GAP / 10) / slacks.size
        aims = (aim - length * slack_step * price_step * (not pace.least_centring)) / slacks
        step = dpotrs(factor, pull - aims @ rows)[0]
        slack_step = -residuals - rows @ step
        price_step = aims - prices - ratios * slack_step
        length = 0.995 * _to_boundary(slacks, slack_step, prices, price_step, 1 / 0.995)
        length = min(length, pace.longest_step / np.abs(step).max())
        x, slacks = x + length * step, slacks + length * slack_step
        prices += length * price_step
        here = _Local.at(program, x)
    return acceptable


def _to_boundary(
    slacks: Floats, slack_step: Floats, prices: Floats, price_step: Floats, most: float = 1.0
) -> float:
    return float(1 / max(-(slack_step / slacks).min(), -(price_step / prices).min(), 1 / most))
