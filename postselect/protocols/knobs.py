"""Noticing a source's knob that is turned between the bursts of a run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from postselect.analysis.core.check import Check
from postselect.instruments.source import Emission
from postselect.protocols.controls import Controls

#: A source may round a phase by up to so many degrees.
_ROUNDING = 0.5


class KnobWatch:
    """Made just before the run's first shot. Each of `settings` is that of one kind of burst."""

    def __init__(self, lab: Controls, settings: Sequence[Mapping[str, Any]]) -> None:
        self._digitizer = lab.digitizer
        self._first: list[dict[str, Emission]] = []
        for one in settings:
            with lab.changed(one):
                self._first.append(self._by_source(lab.digitizer.emissions()))
        #: For each knob that was turned, the first shot that it affects.
        self._turned: dict[str, int] = {}

    def _by_source(self, emissions: Mapping[str, Emission]) -> dict[str, Emission]:
        """Without the phase offsets, which the station itself corrects."""
        found = {}
        for tones in self._digitizer.tones:
            for line, source in tones.lines.items():
                offset = tones.parameters.get(f"{line}_phase_offset", lambda: 0.0)()
                found[source.name] = replace(emissions[line], phase=emissions[line].phase - offset)
        return found

    def observe(self, kind: int, shot: int) -> None:
        """After a burst that began with the run's shot of this number."""
        for name, now in self._by_source(self._digitizer.emitted).items():
            for knob in _changes(self._first[kind][name], now):
                self._turned.setdefault(f"{knob} of {name}", shot)

    def checks(self) -> list[Check]:
        """None, unless a knob was turned."""
        places = ", ".join(f"the {knob} from shot {shot} on" for knob, shot in self._turned.items())
        message = f"A knob was turned, so the run is not one experiment: {places}. Take a new run."
        return [Check("knobs", False, message, false_alarm_rate=0.0)] * bool(places)


def _changes(first: Emission, now: Emission) -> Iterator[str]:
    if first.on != now.on:
        yield "output"
    elif now.on:
        differ = {
            "frequency": now.frequency != first.frequency,
            "power": now.power != first.power,
            "phase": abs((now.phase - first.phase + 180) % 360 - 180) > _ROUNDING,
            "gate": now.gated != first.gated,
        }
        yield from (knob for knob, differs in differ.items() if differs)
