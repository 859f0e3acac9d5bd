"""Looks for wells: sets of states that the chain leaves so rarely that an iteration hides them.

The mass of a well can be wrong by any factor while every single state is all but balanced.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from spn.ctmc.chain import Chain
from spn.ctmc.iterative.sweeps import FLUSH
from spn.runtime.arrays import Flags, Floats, Integers
from spn.runtime.jit import kernel

FAINT = 1e-280  # a smaller probability may have lost terms to flushing
DEEP = 1e4  # jumps in a well, beyond which sweeps alone are no use

_PADDING = 16  # entries that keep two threads from writing to one cache line
_STEPS_PER_STATE = 100
_STEPS_PER_CALL = 1 << 22


@dataclass(frozen=True)
class Basins:
    """What the nested basins of a chain say about a distribution.

    Attributes:
        imbalance: The largest relative difference between the flows into and out of a basin.
        longest_stay: The longest mean stay in a basin. For the heaviest of a round, it is the stay
            outside it if that is shorter.
        most_jumps: The same in jumps.
        is_remote: For each state, whether a mere `trickle` joins it to the heaviest basin.
    """

    imbalance: float
    longest_stay: float
    most_jumps: float
    is_remote: Flags = field(compare=False)


def survey(chain: Chain, x: Floats, trickle: float = 0.0) -> Basins:
    """Merge each set of states into the one that its strongest flow leads to, until one is left.

    A well is not merged across its rim before it has become a single basin. There the flows over
    the rim are compared with each other alone, however much larger the flows inside are.

    Flows up to `trickle`, and those that underflow, may be all error. Nothing is then known of the
    states beyond them, however well they are balanced among themselves.
    """
    noise = FAINT * float(chain.rates.max())
    trickle = max(trickle, noise)
    basin = np.arange(chain.size, dtype=np.uint32)
    towards: Integers = np.empty(chain.size, np.uint32)
    pause = _longest_pause(chain, towards)
    count = _merge(towards, np.zeros(chain.size, np.uint32), basin)
    imbalance, longest_stay, most_jumps = 0.0, pause, 1.0
    is_remote = np.zeros(chain.size, bool)
    while count > 1:
        (inflow, outflow, mass, jumps), towards = _crossings(chain, x, basin, count)
        imbalance = max(imbalance, largest_gap(inflow, outflow, noise))
        if (is_cut_off := _cut_off(mass, np.minimum(inflow, outflow) <= trickle)).any():
            is_remote |= is_cut_off[basin]
        longest_stay = max(longest_stay, _most_per_exit(mass, inflow, outflow))
        most_jumps = max(most_jumps, _most_per_exit(jumps, inflow, outflow))
        count = _merge(towards, np.zeros(count, np.uint32), basin)
    return Basins(imbalance, longest_stay, most_jumps, is_remote)


def escape_time(chain: Chain, home: Flags) -> float:
    """A generous time within which the chain comes `home` from anywhere; inf if it may not.

    A seeded random walk starts in each other state, and ends on meeting `home` or an earlier walk.
    The first walk into a deep well all but surely stays there until the steps run out.
    """
    walk = np.empty(chain.size, np.uint32)
    pause = _longest_pause(chain, walk)
    walk[:] = home
    cursor = np.array([0, 0, 1], np.int64)
    steps = 0
    while cursor[0] < chain.size:
        if steps > _STEPS_PER_STATE * chain.size:
            return np.inf
        _walk(*chain.structure, chain.rates, walk, cursor)
        steps += _STEPS_PER_CALL
    return steps * pause


def _crossings(chain: Chain, x: Floats, basin: Integers, count: int) -> tuple[Floats, Integers]:
    """By basin: its inflow, outflow, mass and jumps, and where its strongest flow leads.

    Two halves are summed apart, even by a single thread, so that the rounding is always the same.
    """
    sums = np.zeros((2, 5, count + _PADDING))
    towards = np.tile(np.arange(count + _PADDING, dtype=np.uint32), (2, 1))
    arguments = (*chain.structure, chain.rates, x, basin)
    with chain.team() as team:
        for start, stop in chain.spans():
            cuts = start, (start + stop) // 2, stop
            halves = [(*cuts[k : k + 2], *arguments, *sums[k], towards[k]) for k in range(2)]
            team.map(lambda half: _cross(*half), halves)
    first, second = sums[:, :, :count]
    first[:4] += second[:4]
    is_second = (second[4] >= first[4]) & (towards[1, :count] != np.arange(count))
    return first[:4], np.where(is_second, towards[1, :count], towards[0, :count])


def _cut_off(mass: Floats, is_isolated: Flags) -> Flags:
    """Which basins are isolated from the heaviest: all others, if it is isolated itself."""
    heaviest = mass.argmax()
    return (is_isolated | is_isolated[heaviest]) & (np.arange(len(mass)) != heaviest)


def _most_per_exit(amounts: Floats, inflow: Floats, outflow: Floats) -> float:
    """The chain may rest in the largest basin for long, if it soon returns from all the others.

    These count as one set, since the largest may merge into a well that is still in pieces.
    """
    largest = amounts.argmax()
    own, amounts[largest] = amounts[largest], 0.0
    rest = amounts.sum()
    with np.errstate(all="ignore"):  # a flow that underflows makes for an endless stay
        split = min(own / outflow[largest], rest / inflow[largest]) if rest > FAINT else 0.0
        return float(np.max(amounts / outflow, where=amounts > FAINT, initial=split))


def _longest_pause(chain: Chain, towards: Integers) -> float:
    """A bound on the mean stay in any one state. `towards` gets the target of each fastest arc."""
    arguments = (*chain.structure, chain.rates, towards)
    return 1 / min(chain.map_spans(lambda start, stop: _fastest(start, stop, *arguments)))


@kernel
def _fastest(
    start: int,
    stop: int,
    offsets: Integers,
    targets: Integers,
    labels: Integers,
    rates: Floats,
    towards: Integers,
) -> float:
    least = np.inf
    for state in range(start, stop):
        fastest, heading = 0.0, np.uint32(state)
        for arc in range(offsets[state], offsets[state + 1]):
            rate = rates[labels[arc]] * (targets[arc] != state)
            heading = targets[arc] if rate > fastest else heading
            fastest = max(fastest, rate)
        towards[state], least = heading, min(least, fastest)
    return least


@kernel
def _cross(
    start: int,
    stop: int,
    offsets: Integers,
    targets: Integers,
    labels: Integers,
    rates: Floats,
    x: Floats,
    basin: Integers,
    inflow: Floats,
    outflow: Floats,
    mass: Floats,
    jumps: Floats,
    strongest: Floats,
    towards: Integers,
) -> None:
    for state in range(start, stop):
        own, weight = basin[state], max(x[state], FLUSH)
        moving, leaving, fastest, heading = 0.0, 0.0, 0.0, own
        for arc in range(offsets[state], offsets[state + 1]):
            other = basin[targets[arc]]
            rate = rates[labels[arc]] * (other != own)
            inflow[other] += weight * rate
            moving += rates[labels[arc]] * (targets[arc] != state)
            leaving += rate
            heading = other if rate > fastest else heading
            fastest = max(fastest, rate)
        mass[own] += weight
        jumps[own] += weight * moving
        outflow[own] += weight * leaving
        if heading != own and weight * fastest >= strongest[own]:
            strongest[own], towards[own] = weight * fastest, heading


@kernel
def largest_gap(inflow: Floats, outflow: Floats, noise: float) -> float:
    """The largest relative difference between two entries."""
    gap = 0.0
    for entry in range(len(inflow)):
        gap = max(gap, abs(inflow[entry] - outflow[entry]) / (outflow[entry] + noise))
    return gap


@kernel
def _merge(towards: Integers, merged: Integers, basin: Integers) -> int:
    """Number from 0 the groups that following `towards` joins, and renumber `basin` to match."""
    count, on_path = 0, np.uint32(0xFFFFFFFF)
    for first in range(len(towards)):
        node = np.uint32(first)
        while merged[node] == 0:
            merged[node] = on_path
            node = towards[node]
        number = merged[node]
        if number == on_path:
            count += 1
            number = np.uint32(count)
        node = np.uint32(first)
        while merged[node] == on_path:
            merged[node] = number
            node = towards[node]
    for state in range(len(basin)):
        basin[state] = merged[basin[state]] - 1
    return count


@kernel
def _walk(
    offsets: Integers,
    targets: Integers,
    labels: Integers,
    rates: Floats,
    walk: Integers,
    cursor: Integers,
) -> None:
    """`walk` is 0 in a state not yet met, 1 at home, and else 2 + the start of its walk."""
    start, state, seed = cursor[0], cursor[1], cursor[2]
    for _ in range(_STEPS_PER_CALL):
        if walk[state] != 0 and walk[state] != start + 2:
            while start < len(walk) and walk[start] != 0:
                start += 1
            if start == len(walk):
                break
            state = start
        walk[state] = start + 2
        total = 0.0
        for arc in range(offsets[state], offsets[state + 1]):
            total += rates[labels[arc]] * (targets[arc] != state)
        seed = seed * 6364136223846793005 + 1442695040888963407
        left = total * ((seed >> 11) & ((1 << 53) - 1)) / (1 << 53)
        for arc in range(offsets[state], offsets[state + 1]):
            left -= rates[labels[arc]] * (targets[arc] != state)
            if left < 0:
                state = np.int64(targets[arc])
                break
    cursor[0], cursor[1], cursor[2] = start, state, seed
