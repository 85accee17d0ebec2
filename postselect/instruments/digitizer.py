"""The digitizer's role: what a protocol may ask of any instrument that records shots."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from qcodes.instrument import Instrument

from postselect._typing import Array
from postselect.records.geometry import Geometry
from postselect.records.quadratures import angle_cycle


@dataclass(frozen=True)
class Layout:
    """What one shot will look like with the present settings."""

    geometry: Geometry
    samples: int
    dt: float
    units: str = "V"
    time_units: str = "s"
    #: The quadrature that ends a shot unless another is asked for.
    measure: str | float = "x"
    #: Attributes to store with the run.
    attrs: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    #: The number of qubits that are read at the end. A shot's angle is then the number of its pattern of axes.
    qubits: int = 0

    @property
    def cycle(self) -> tuple[float, ...]:
        """The angles that the shots take."""
        return angle_cycle(self.measure, self.qubits)


@dataclass(frozen=True)
class Capture:
    """A batch of shots: `record` is shaped (shot, site, time) and `outcome` (shot, site)."""

    record: Array
    outcome: Array
    angle: Array
    warnings: Sequence[str] = ()
    #: For each shot, whether it reached the end of the input range; None if the digitizer has no such end.
    clipped: Array | None = None
    #: Further variables to store, each with the shots as its first axis.
    more: Mapping[str, Any] = field(default_factory=dict)


class Digitizer(Instrument):
    """An instrument that records triggered shots on one channel a site."""

    @abstractmethod
    def layout(self) -> Layout:
        """Check the settings as a whole, and describe the shots that they give."""

    @abstractmethod
    def batch_size(self) -> int:
        """The number of shots that one capture handles well."""

    @abstractmethod
    def capture(self, angles: Array) -> Capture:
        """Take one shot for each angle, which is the quadrature of its final measurement."""
