"""Runs an iteration until its error, and not merely its step, is small; or gives it up."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from spn.ctmc.chain import Chain
from spn.ctmc.elimination import unpermuted
from spn.ctmc.iterative import wells
from spn.ctmc.iterative.anderson import Anderson
from spn.ctmc.iterative.steps import STEPS, Step
from spn.ctmc.iterative.sweeps import Sweeper
from spn.ctmc.report import Report
from spn.errors import ConvergenceError
from spn.runtime import progress
from spn.runtime.arrays import Floats
from spn.runtime.threads import Team

_SAFETY = 10
_NEAR_MISS = 100  # an imbalance within this factor of what is allowed is no sign of a well
_ROUNDING = 2e-16
_NOISE = 1e-14
_NOISY_STEPS = 15
_BRISK = 100  # an amplification that no other iteration would better by much
_EXTRAPOLATED_BELOW = 0.3  # larger changes are fronts on the move, which extrapolation disturbs
_LINEAR_BELOW = 1e-3
# Until the changes have shrunk by this factor, slow modes may not have shown, and are assumed.
_UNTRIED = 1e4
_STALLED_STEPS = 40
_SLOW_START = 25  # steps


class RoundingLimitError(ConvergenceError):
    """An iteration converged briskly, and only rounding keeps it from the accuracy asked for."""


class Iteration:
    """A vector on its way to the stationary distribution, which methods can take in turns.

    Attributes:
        slack: After `run`, the absolute error in total that underflow adds to the relative one.
    """

    def __init__(self, chain: Chain, start: Floats, *, is_flow: bool = False) -> None:
        """`start` is a guess at the distribution or, with `is_flow`, at each state's outflow."""
        self._chain = chain
        self._sweeper = Sweeper(chain, Team(1))
        self._x = start[self._sweeper.layout.order]
        if is_flow:
            self._x /= self._sweeper.exit_rates
        self._x /= self._x.sum()
        self._x += wells.FAINT
        self._shuns_wells = False
        self.slack = 0.0

    @property
    def vector(self) -> Floats:
        vector = unpermuted(self._x, self._sweeper.layout.order)
        vector /= vector.sum()
        return vector

    def run(self, method: str, tol: float, sweeps: int, *, shuns_wells: bool = False) -> Report:
        """Bring every entry within the relative error `tol`, for about the cost of `sweeps`.

        With `shuns_wells`, a slow start is given up at once if a deep well explains it.

        Raises:
            ConvergenceError: That failed, or was not going to succeed.
        """
        step = STEPS[method](self._chain, self._sweeper)
        earlier, self._shuns_wells = self._sweeper.passes, shuns_wells
        with Team(self._chain.threads) as self._sweeper.team:
            for _ in range(step.rounds):
                error = self._settle(step, method, tol, sweeps)
                if _SAFETY * (imbalance := self._inspect()) < _NEAR_MISS * tol:
                    break
            if tol < _SAFETY * imbalance < _NEAR_MISS * tol:
                target = error * tol / (3 * _SAFETY * imbalance)
                with suppress(ConvergenceError):  # then it was a well after all
                    error = self._settle(step, method, target, sweeps)
                    imbalance = self._inspect()
        if not _SAFETY * imbalance <= tol:
            raise ConvergenceError(
                f"{method} came to rest with the flows into and out of a set of states "
                f"differing by {imbalance:.0e}"
            )
        return Report(method, max(error, imbalance), iterations=self._sweeper.passes - earlier)

    def _settle(self, step: Step, method: str, tol: float, sweeps: int) -> float:
        anderson = Anderson(self._x, step.history, wells.FAINT, self._sweeper.team)
        step.before = anderson.before
        changes: list[float] = []
        least: list[float] = []  # the smallest change so far, at each step since the last front
        amplification, first, resting, spent, noisy = 1.0, 0.0, 0, 0, 0
        while True:
            step(self._x, changes)
            spent += step.effort
            anderson.observe()
            if step.has_changed:
                anderson.forget()
            if not math.isfinite(anderson.norm + anderson.mass) or anderson.mass <= 0:
                self._x[:] = 1 / len(self._x)
                raise ConvergenceError(f"{method} broke down")
            change = max(anderson.change, _ROUNDING)
            first = first or change
            changes.append(anderson.norm)
            step.is_front = change > _EXTRAPOLATED_BELOW
            if step.is_front:
                least.clear()
            least.append(min([anderson.norm, *least[-1:]]))
            is_linear = change < _LINEAR_BELOW
            amplification = max(amplification, anderson.amplification) if is_linear else 1.0
            is_untried = change > max(first / _UNTRIED, _NOISE)
            error = _SAFETY * change * max(amplification, _UNTRIED * is_untried)
            if error <= tol:
                del step.before
                return error
            noisy += change < _NOISE and amplification < _BRISK
            if noisy > _NOISY_STEPS:
                raise RoundingLimitError(f"rounding holds {method} at an error of {error:.0e}")
            progress.update(f"Solving by {method}: step {len(changes):,}, error {error:.0e}")
            if self._shuns_wells and len(changes) == _SLOW_START and anderson.norm > _LINEAR_BELOW:
                self._refuse_wells(method)
            if spent >= sweeps or _is_hopeless(least, error / tol, sweeps // step.effort):
                raise ConvergenceError(
                    f"{method} was given up after {len(changes):,} steps, "
                    f"at a relative error of about {min(error, 1):.0e}"
                )
            # Extrapolation can hold an iteration in place. Plain steps then get it moving again.
            if len(least) % _STALLED_STEPS == 0 and least[-1] > 0.9 * least[-_STALLED_STEPS]:
                resting = _STALLED_STEPS // 2
            if step.is_front or resting > 0:
                anderson.forget()
            resting -= 1
            anderson.extrapolate()

    def _refuse_wells(self, method: str) -> None:
        jumps = wells.survey(self._chain, self.vector).most_jumps
        if jumps > wells.DEEP:
            raise ConvergenceError(
                f"{method} was given up, as a set of states is left only once in {jumps:.0e} jumps"
            )

    def _inspect(self) -> float:
        """The imbalance of the worst state or basin. Also sets `slack`."""
        singly = wells.largest_gap(self._sweeper.jacobi(self._x), self._x, wells.FAINT)
        chain, vector = self._chain, self.vector
        basins = wells.survey(chain, vector)
        self.slack = 0.0
        if vector.min() < wells.FAINT:
            home = (vector >= wells.FAINT) & ~basins.is_remote
            stay = basins.longest_stay + wells.escape_time(chain, home)
            self.slack = wells.FAINT * (chain.size + float(chain.rates.max()) * stay)
        # The flows of a large basin are long sums, with a rounding error of their own.
        return max(singly, basins.imbalance - _ROUNDING * math.sqrt(chain.size))


def _is_hopeless(least: list[float], remaining: float, steps: int) -> bool:
    """Whether the pace of the last half of the steps is too slow to gain the factor `remaining`."""
    done = len(least)
    if done < max(steps // 10, 8):
        return False
    if least[-1] == 0:
        return True
    pace = np.log(least[done // 2] / least[-1]) / (done - done // 2)
    return bool(math.log(remaining) > pace * (2 * steps - done))
