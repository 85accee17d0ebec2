"""Ranking filters by the paper's cost on held-out shots."""

from collections.abc import Mapping

from postselect._typing import Array
from postselect.analysis.core.blocks import Blocks
from postselect.analysis.core.data import Shots
from postselect.analysis.core.estimates import Score, mean_of, stratified
from postselect.analysis.design.fitting import Fit


def cost_of(data: Shots, fit: Fit) -> Array:
    """The held-out cost of each shot, or of each block if the shots are few."""
    costs = Blocks.of(data.sampling.geometry, len(data.outcome)).means((data.outcome - fit.held_out) ** 2)
    cell = data.level * len(data.angles) + data.setting
    if cell.any() and len(costs) == len(cell):  # That quadratures and labels differ is no scatter.
        costs = stratified(costs, cell)
    return costs


def rank(costs: Mapping[str, Array]) -> list[Score]:
    """Best first."""
    order = sorted(costs, key=lambda method: costs[method].mean())
    return [Score(name, mean_of(costs[name]), mean_of(costs[name] - costs[order[0]])) for name in order]
