"""A station's settings, named by their instruments' roles, as in `lab["pumps.h0"]`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from qcodes.instrument import Instrument

from postselect.errors import InputError, InstrumentError
from postselect.instruments.homodyne import HomodyneDigitizer
from postselect.instruments.tones import Tones


class Controls:
    def __init__(self, digitizer: HomodyneDigitizer, roles: Mapping[str, Instrument]) -> None:
        self.digitizer, self._roles = digitizer, {**roles, "timing": digitizer.timing}

    def __getitem__(self, key: str) -> Any:
        role, _, name = key.partition(".")
        return self._roles[role].parameters[name].get()

    def update(self, changes: Mapping[str, Any]) -> None:
        for role, instrument in self._roles.items():
            own = {key.partition(".")[2]: value for key, value in changes.items() if key.startswith(f"{role}.")}
            if isinstance(instrument, Tones) and own:
                instrument.update(own)
            else:
                for name, value in own.items():
                    instrument.parameters[name].set(value)

    @contextmanager
    def changed(self, changes: Mapping[str, Any]) -> Iterator[None]:
        """Change settings for a `with` block. After a failure the RF goes off before they are put back."""
        before = {key: self[key] for key in changes}
        try:
            self.update(changes)
            yield
        except BaseException as error:
            self.digitizer.shut_down(error)
            for key, value in before.items():
                with suppress(InstrumentError, InputError):
                    self.update({key: value})
            raise
        self.update(before)
