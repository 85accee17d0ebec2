"""A short chain of interacting bosons."""

import functools
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from postselect._resources import require_memory
from postselect.models.gaussian import linear_system
from postselect.models.initial import Initial
from postselect.models.ladder import Ladder
from postselect.models.quantum import on_ladders
from postselect.models.systems import base
from postselect.models.systems.lattice import Lattice
from postselect.records.geometry import Geometry


class BoseHubbard(base.System):
    """An open `Lattice` with (`interaction`/2) n (n − 1) on each site, from `filling` bosons a site.

    The measurement adds Γt/2 bosons a site, and a step costs `levels` to the power `sites` + 1. Keep shots short.

    >>> ps.simulate(ps.BoseHubbard(sites=2), shots=10, duration=0.2, dt=0.01).run.record.shape
    (10, 2, 20)
    """

    name: ClassVar[str] = "bose-hubbard"
    default_measure: ClassVar[str] = "p"

    sites: Annotated[int, Field(title="Number of sites", ge=2, le=3)] = 2
    j0: Annotated[float, base.rate("On-site frequency J0")] = 3.0
    j: Annotated[float, base.rate("Hopping J")] = 1.0
    interaction: Annotated[float, base.rate("Interaction U")] = 0.2
    gamma: base.MeasurementRate = 1.0
    efficiency: base.Efficiency = 1.0
    filling: Annotated[int, Field(title="Bosons on each site at the start", ge=0, le=100)] = 0
    levels: base.Levels = None

    @property
    def geometry(self) -> Geometry:
        return Geometry((self.sites,))

    def _equations(self, duration: float) -> base.Equations:
        free = Lattice(sites=self.sites, j0=self.j0, j=self.j, gamma=self.gamma, periodic=False)
        levels = self.levels or base.cutoff(linear_system(free._coupled()), duration, self.filling * self.sites)
        require_memory(3000 * levels**self.sites, f"{self.sites} sites of {levels} levels", "Shorten the shot.")
        n = np.arange(levels)
        return on_ladders(
            Ladder(levels),
            self.j0 * n + self.interaction / 2 * n * (n - 1),
            functools.reduce(np.kron, [Initial.of(str(self.filling)).fock(levels)] * self.sites),
            gamma=self.gamma,
            efficiency=self.efficiency,
            sites=self.sites,
            hopping=self.j,
        )
