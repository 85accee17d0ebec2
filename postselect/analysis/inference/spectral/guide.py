"""What the user knows of a trace, in the model's own units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from postselect._typing import Array
from postselect.analysis.inference.spectral.model import Model
from postselect.analysis.inference.spectral.motions import Relaxation
from postselect.analysis.inference.spectral.responses import Coupling


@dataclass(frozen=True, eq=False)
class Guide:
    """Frequencies are angles a sample."""

    band: tuple[float, float] | None = None
    #: Those of the modes, or how many there are.
    modes: tuple[float, ...] | int | None = None
    tones: tuple[float, ...] = ()
    #: The frequencies that the mains may have.
    mains: tuple[float, ...] = ()
    #: What a sloping floor is taken for: "noise" or "response".
    floor: str = "noise"
    #: The spectrum of the detector with no signal: frequencies, densities, and the exponential variates in each.
    response: tuple[Array, Array, Array] | None = None
    #: Bounds on parameters, by the part's role and the parameter's own name.
    limits: Mapping[tuple[str, str], tuple[float, float]] = field(default_factory=dict)
    start: Model | None = None

    def allows(self, trial: Model) -> bool:
        """Whether the last part of `trial` may be added."""
        added = trial.parts[-1]
        if isinstance(added, Coupling):
            return self.response is None
        # Where the slope is the response, the one relaxation that is left can only be a mode.
        bead = self.modes is not None and not isinstance(self.modes, int) and 0 in self.modes
        return self.floor == "noise" or (bead and len(trial.of_kind(Relaxation)) == 1)

    @property
    def whole_band(self) -> tuple[float, float]:
        return self.band or (-math.pi, math.pi)
