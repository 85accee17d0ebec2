"""What the user may say about a foreign file."""

from dataclasses import dataclass

from postselect.errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    """Names of the arrays to use, and the sample interval in seconds."""

    record: str | None = None
    outcome: str | None = None
    dt: float | None = None

    def refuse_names(self, what: str) -> None:
        """For formats that leave nothing to choose."""
        for flag, name in (("--record", self.record), ("--outcome", self.outcome)):
            if name not in (None, flag[2:]):
                raise InputError(f"{flag} {name} does not apply: {what} has no arrays to choose from.")
