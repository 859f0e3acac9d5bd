"""The stationary distribution of an irreducible chain: the named methods, and how "auto" picks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from spn.ctmc import classes, direct
from spn.ctmc.chain import Chain
from spn.ctmc.elimination import DENSE_STATES
from spn.ctmc.report import Report
from spn.errors import ConvergenceError
from spn.runtime.arrays import Floats, Integers

METHODS = (
    "auto", "gth", "direct", "power", "jacobi", "gauss-seidel", "sor", "bicgstab", "gmres",
    "aggregation",
)  # fmt: skip
DEEPEST_SLACK = 1e-250  # what can be asked for, given that doubles end near 1e-308

_LARGEST_DENSE = 3000
_FIRST_SWEEPS = 1500
_AGGREGATION_SWEEPS = 15_000
_CORE_STATES = 20_000  # a smaller chain is solved whole
_CORE_SHARE = 0.6  # of the states; a larger core saves too little
_CORE_MARGIN = 1e-25  # between the slack asked for and the least flow that a core takes in
_CORE_CUT = 1e-40  # flows above this are always taken in, so that most measures need one core
_GROWTH_MARGIN = 1e-15  # as `_CORE_MARGIN`, once flows are known from a solved core
_CORE_SPILL = 1e-7  # a core that loses more of its flow is far from the whole story
_CORE_ROUNDS = 6
_MIXING_MARGIN = 1e6  # between a stay in one basin and the time to cross them all


@dataclass(frozen=True)
class Solution:
    """A stationary distribution.

    Attributes:
        vector: Each entry has the relative error `report.error`, apart from `slack`.
        slack: The sum of all further, absolute errors.
        core: If only some states were solved for: which, and the chain on them.
    """

    vector: Floats
    report: Report
    slack: float = 0.0
    core: tuple[Integers, Chain] | None = None


def solve(
    chain: Chain, method: str, tol: float, slack: float, guess: Floats | None = None
) -> Solution:
    """The distribution within a relative `tol` in each entry plus an absolute `slack` in total.

    Raises:
        ConvergenceError: No method got there.
    """
    notes: list[str] = []
    for attempt in _attempts(chain, method, tol, slack, guess):
        try:
            solution = attempt()
        except ConvergenceError as failure:
            notes.append(str(failure))
            continue
        if solution is not None:
            report = solution.report
            if notes:
                solution = replace(solution, report=replace(report, notes=(*notes, *report.notes)))
            return solution
    advice = "" if method == "auto" else '; method="auto" tries others'
    raise ConvergenceError(
        f"no solution of {chain.size:,} states to a relative error of {tol:.2g}: "
        f"{'; '.join(notes)}{advice}"
    )


def _attempts(
    chain: Chain, method: str, tol: float, slack: float, guess: Floats | None
) -> Iterator[Callable[[], Solution | None]]:
    """What to try, in order. Nothing is prepared before all that precedes it has failed."""
    if (
        method in ("gth", "direct")
        or chain.size == 1
        or (method == "auto" and direct.is_cheap(chain))
    ):
        yield partial(_eliminate, chain, method, tol)
        if method != "auto" or chain.size <= DENSE_STATES:
            return
    from spn.ctmc.iterative.convergence import Iteration, RoundingLimitError
    from spn.ctmc.iterative.core import likely_flows
    from spn.ctmc.iterative.steps import ACCELERATED

    flows = likely_flows(chain)
    if guess is not None and guess.any() and not guess.all():
        np.maximum(flows, likely_flows(chain, guess), out=flows)
    if method == "auto" and chain.size >= _CORE_STATES:
        yield partial(_solve_core, chain, flows, tol, slack, guess)
    if guess is not None and guess.all():
        iteration = Iteration(chain, guess)
    else:
        iteration = Iteration(chain, flows, is_flow=True)
    del flows
    is_at_limit = False

    def iterate(name: str, sweeps: int, shuns_wells: bool = False) -> Solution:
        nonlocal is_at_limit
        try:
            report = iteration.run(name, tol, sweeps, shuns_wells=shuns_wells)
        except RoundingLimitError:
            is_at_limit = True
            raise
        if not iteration.slack <= slack:
            raise ConvergenceError(
                f"{name} cannot weigh states beyond probabilities that underflow"
            )
        return Solution(iteration.vector, report, iteration.slack)

    patience = int(np.clip(1e11 / chain.work, 5000, 50_000))
    if method != "auto":
        yield partial(iterate, method, patience)
        return
    yield partial(iterate, ACCELERATED, _FIRST_SWEEPS, shuns_wells=True)
    cost = direct.elimination_cost(chain)
    if cost <= direct.MODERATE_COST:
        yield partial(_eliminate, chain, method, tol)
    if is_at_limit:
        return
    yield partial(iterate, "aggregation", _AGGREGATION_SWEEPS)
    if cost > direct.MODERATE_COST:
        yield partial(_eliminate, chain, method, tol)
    if not is_at_limit:
        yield partial(iterate, ACCELERATED, patience)


def _eliminate(chain: Chain, method: str, tol: float) -> Solution:
    error = direct.rounding_error(chain)
    if error > tol:
        raise ConvergenceError(f"elimination would leave a rounding error of about {error:.0e}")
    dense = chain.size <= {"auto": DENSE_STATES, "gth": _LARGEST_DENSE}.get(method, 1)
    return Solution(
        direct.stationary(chain, dense=dense), Report("gth" if dense else "direct", error)
    )


def _solve_core(
    chain: Chain, flows: Floats, tol: float, slack: float, guess: Floats | None
) -> Solution | None:
    """Solve for the likely states alone; None if they are too many, or the others might matter.

    The flow that leaves the core is put back in the wrong place. The error in total is that flow
    times the time in which the chain forgets where it was.
    """
    from spn.ctmc.iterative import wells
    from spn.ctmc.iterative.core import enclose, likely_flows, select

    cut, keep = min(slack * _CORE_MARGIN, _CORE_CUT), np.zeros(chain.size, bool)
    for _ in range(_CORE_ROUNDS):
        likely = select(chain, flows, max(cut, wells.FAINT), _CORE_SHARE * chain.size)
        if likely is None or not (likely & ~keep).any():
            break
        keep |= likely
        states = np.flatnonzero(keep)
        core = enclose(chain, states)
        if not (keep[0] and classes.is_irreducible(core)):  # as a far-off guess can make it
            break
        inner = solve(core, "auto", tol, slack / 2, None if guess is None else guess[states])
        vector = np.zeros(chain.size)
        vector[states] = inner.vector
        inflow = chain.forward(vector)
        lost = float(inflow.sum(where=~keep)) + wells.FAINT * float(chain.rates.max())
        trickle = lost * _MIXING_MARGIN
        # Of the whole chain: in the core, what a well loses at its rim would pass for a way out.
        basins = wells.survey(chain, vector, trickle)
        stay = basins.longest_stay * _MIXING_MARGIN
        if lost * stay <= slack:
            # From the rim of the core the chain may well leave again, so that is not yet home.
            stay += wells.escape_time(chain, (inflow > trickle) & ~basins.is_remote)
        if lost * stay + inner.slack <= slack:
            missing = lost * stay + inner.slack
            note = f"{len(states):,} of {chain.size:,} states hold all but {missing:.0e}"
            report = replace(inner.report, notes=(*inner.report.notes, note))
            return Solution(vector, report, missing, (states, core))
        total = float(inflow.sum())
        if np.isinf(stay) or lost > _CORE_SPILL * total:
            break
        cut = slack / stay / total * _GROWTH_MARGIN
        flows, guess = likely_flows(chain, vector), vector
    return None
