"""Ranking filters by the paper's cost on held-out shots."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.analysis.blocks import Blocks
from postselect.analysis.estimates import Estimate, mean_of
from postselect.analysis.filters.fitting import Fit
from postselect.analysis.observations import Observations


@dataclass(frozen=True)
class Score:
    """How one filter did.

    Attributes:
        residual_variance: Mean square of outcome − estimator on held-out shots. It is the paper's cost plus
            the conditional variance, which is the same for every filter.
        excess: How far that lies above the best filter's. The shots are the same, so its error is far smaller.
    """

    method: str
    residual_variance: Estimate
    excess: Estimate

    def to_dict(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "residual_variance": self.residual_variance.to_dict(),
            "excess": self.excess.to_dict(),
        }


def cost_of(data: Observations, fit: Fit) -> Array:
    """The held-out cost of each shot, or of each block if the shots are few."""
    costs = Blocks.of(data.sampling.geometry, len(data.outcome)).means((data.outcome - fit.held_out) ** 2)
    if len(data.angles) > 1 and len(costs) == len(data.setting):  # That quadratures differ is no scatter.
        costs += costs.mean() - (np.bincount(data.setting, costs) / np.bincount(data.setting))[data.setting]
    return costs


def rank(costs: Mapping[str, Array]) -> list[Score]:
    """Best first."""
    order = sorted(costs, key=lambda method: costs[method].mean())
    return [Score(name, mean_of(costs[name]), mean_of(costs[name] - costs[order[0]])) for name in order]
