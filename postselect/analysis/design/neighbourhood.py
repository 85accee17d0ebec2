"""Choosing how far in space and time a site's filter reaches.

A candidate is one function of time on one neighbour. Candidates are sorted by how large their weight should be, for
a trial range. The range, and how many candidates to use, are those that promise the least error on new data.

The choice reads outcomes. It is therefore made twice, on each half of the folds, and serves the other half.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from postselect._typing import Array

_FIRST_COUNT = 250
#: Doubling the candidates must gain this many times the variance over the rows. The variance's own error is
#: √(2/rows) of it, so what is left unused is under a third of that error from 300 rows on.
_WORTH_DOUBLING = 8
#: What further doublings would still gain, over what the last one did. If each gains a quarter of the one before, as
#: when the weights fall as the candidate's rank to the power −3/2, that is 1/4 + 1/16 + … Faster falls give less.
_STILL_TO_GAIN = 1 / 3


@dataclass(frozen=True)
class Choice:
    #: Index pairs (neighbour, component), most important first.
    neighbours: Array
    components: Array
    risk: float
    #: The share of the residual variance that more candidates might still remove.
    shortfall: float = 0.0


def choose(
    penalties: Iterable[Array], sizes: Array, risk: Callable[[Array, Array], float], rows: float, most: int
) -> Choice:
    """Try each list of `penalties`, which are the logs by which each neighbour's weights should be smaller."""
    orders = [np.argsort(one[:, None] - np.log(sizes), axis=None, kind="stable") for one in penalties]

    def trial(order: Array, count: int) -> Choice:
        neighbours, components = np.divmod(order[:count], len(sizes))
        return Choice(neighbours, components, risk(neighbours, components))

    limit = min(most, len(orders[0]))
    most = max(1, min(limit, int(rows // 6)))
    count = min(_FIRST_COUNT, most)
    tried = [trial(order, count) for order in orders]
    place = int(np.argmin([one.risk for one in tried]))
    best, gain = tried[place], trial(orders[place], max(1, count // 2)).risk / tried[place].risk - 1
    while gain * rows > _WORTH_DOUBLING and count < most:
        count = min(2 * count, most)
        near = {index: trial(orders[index], count) for index in range(max(0, place - 1), min(len(orders), place + 2))}
        place = min(near, key=lambda index: near[index].risk)
        gain = best.risk / near[place].risk - 1
        best = near[place] if gain > 0 else best
    cut_short = gain * rows > _WORTH_DOUBLING and count < len(orders[0])
    if gain * rows > -_WORTH_DOUBLING and count == int(rows // 6):
        # Only the rows held the count down, and the filter is solved with twice as many.
        neighbours, components = np.divmod(orders[place][: min(2 * count, limit)], len(sizes))
        best = Choice(neighbours, components, best.risk)
    return Choice(best.neighbours, best.components, best.risk, gain * _STILL_TO_GAIN if cut_short else 0.0)
