"""Station files: reading one, and editing it without losing its comments."""

import copy
import io
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import ruamel.yaml
from ruamel.yaml import events
from ruamel.yaml.comments import CommentedMap

from postselect._typing import PathLike
from postselect.errors import InputError
from postselect.instruments.connection import PLACEHOLDER, TWIN_ADDRESS
from postselect.instruments.homodyne import checked_sites
from postselect.records.files import atomic_write, existing_file
from postselect.records.geometry import parse_shape

_CAUTION = "# CAUTION: the last calibration failed the checks"
_FOLDER = Path(__file__).parent
_TWIN, _DIGITIZER, _CARD = "postselect.Twin", "postselect.HomodyneDigitizer", "postselect.ATS9360"
_CLUSTER = "postselect.QbloxCluster"
_MOST_BYTES, _MOST_ENTRIES, _DEEPEST = 500_000, 30_000, 24


def built_in_stations() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.yaml"))


def _within_limits(path: Path) -> bytes:
    """The file's content. It is measured as it is parsed, since aliases could swell it, and depth ends the stack."""
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is no station file: it is larger than {_MOST_BYTES // 1000} kB.")
    sizes: dict[str | None, float] = {}
    total, unclosed = 0.0, list[tuple[str | None, float]]()
    for event in ruamel.yaml.YAML(pure=True).parse(content := path.read_bytes()):
        if isinstance(event, events.CollectionStartEvent):
            unclosed.append((event.anchor, total))
            sizes[event.anchor] = math.inf
        elif isinstance(event, events.CollectionEndEvent):
            anchor, before = unclosed.pop()
            sizes[anchor] = total - before
        total += sizes.get(event.anchor, 1) if isinstance(event, events.AliasEvent) else 1
        if len(unclosed) > _DEEPEST:
            raise InputError(
                f"{path} is no station file: it is nested over {_DEEPEST} deep, at line {event.start_mark.line + 1}."
            )
        if total > _MOST_ENTRIES:
            raise InputError(
                f"{path} is no station file: with its aliases filled in, it has over {_MOST_ENTRIES} entries."
            )
    return content


class StationFile:
    """A QCoDeS station file, given by its path or by a built-in name."""

    def __init__(self, station: PathLike) -> None:
        if isinstance(station, str) and station in built_in_stations():
            self.path = _FOLDER / f"{station}.yaml"
        elif Path(station).exists():
            self.path = existing_file(station)
        else:
            raise InputError(f"{station} is neither a file nor a built-in station ({', '.join(built_in_stations())}).")
        try:
            # QCoDeS would read the file in the system's code page. From bytes, YAML finds the encoding itself.
            self._content = ruamel.yaml.YAML(pure=True).load(_within_limits(self.path))
        except ruamel.yaml.reader.ReaderError as error:
            raise InputError(f"{self.path} is not UTF-8 text, at byte {error.position}. Save it as UTF-8.") from None
        except ruamel.yaml.error.YAMLError as error:
            raise InputError(f"{self.path} is not valid YAML: {' '.join(str(error).split())}") from None
        if not isinstance(self._content, dict) or not isinstance(self._content.get("instruments"), dict):
            raise InputError(f"{self.path} is not a station file: it has no section called instruments.")
        for name, entry in self.instruments.items():
            if not isinstance(entry, dict):
                raise InputError(f"{self.path} is not a valid station file: {name} has no type.")
        #: The checks that a calibration failed, once there has been one. A comment at the top then names them.
        self.failed_checks: Sequence[str] | None = None
        twinned = self.twin_lines()
        if twinned and (
            real := [name for name, one in self.instruments.items() if "address" in one and name not in twinned]
        ):
            raise InputError(
                f"{self.path} mixes a twin with other instruments: {real[0]} is not on it. "
                "A twin sees only its own instruments, so change every address."
            )

    @property
    def instruments(self) -> dict[str, Any]:
        return self._content["instruments"]

    def copy(self) -> Self:
        other = copy.copy(self)
        other._content = ruamel.yaml.YAML(pure=True).load(self.text())  # A deep copy would lose some comments.
        return other

    def text(self) -> str:
        stream, yaml = io.StringIO(), ruamel.yaml.YAML(pure=True)
        yaml.width = 120
        yaml.dump(self._content, stream)
        if self.failed_checks is None:
            return stream.getvalue()
        caution = f"{_CAUTION} {', '.join(self.failed_checks)}. Do not trust its constants.\n"
        return caution * bool(self.failed_checks) + re.sub(f"(?m)^{_CAUTION}.*\n", "", stream.getvalue())

    def write(self, path: PathLike, *, overwrite: bool) -> None:
        with atomic_write(path, overwrite=overwrite) as scratch:
            scratch.write_text(self.text(), encoding="utf-8")

    def twin_lines(self) -> dict[str, tuple[str, str]]:
        """For each instrument that a twin simulates: the twin's name, and the line."""
        found = {name: TWIN_ADDRESS.fullmatch(str(one.get("address"))) for name, one in self.instruments.items()}
        return {name: (match[1], match[2]) for name, match in found.items() if match}

    def set_value(self, instrument: str, parameter: str, value: Any) -> None:
        entry = self.instruments[instrument]
        entry["parameters"] = entry.get("parameters") or {}
        options = entry["parameters"].setdefault(parameter, CommentedMap())
        options.fa.set_flow_style()
        options.pop("initial_value", None)  # Otherwise the new number would be rounded to the old one's digits.
        options["initial_value"] = value

    def resize(self, sites: Any) -> bool:
        """Change the number of sites, if the file states one. A twin gets the recorders that they need."""
        sized = [one for one in self.instruments.values() if "sites" in (one.get("init") or {})]
        for entry in sized:
            entry["init"]["sites"] = (
                sites if isinstance(sites, int) else "x".join(map(str, parse_shape("sites", sites)))
            )
            if entry.get("type") == _DIGITIZER:
                self._add_recorders(entry["init"]["recorders"], math.prod(checked_sites(sites)))
        return bool(sized)

    def _add_recorders(self, names: list[str], sites: int) -> None:
        if not names or names[-1] not in (lines := self.twin_lines()):
            return
        model, twin = self.instruments[names[-1]], lines[names[-1]][0]
        for number in range(len(names) + 1, -(-sites // (2 if model["type"] == _CARD else 4)) + 1):
            place, name = list(self.instruments).index(names[-1]) + 1, f"{names[0].rstrip('0123456789')}{number}"
            self.instruments.insert(place, name, {"type": model["type"], "address": f"{twin}::recorder{number}"})  # type: ignore[attr-defined]
            names.append(name)

    def rewired(self, addresses: Mapping[str, str] | None = None) -> Self:
        """Without the twin, and with these addresses for its instruments. The default is placeholders for hardware."""
        if not (lines := self.twin_lines()):
            raise InputError(f"{self.path.stem} has no simulated hardware. Choose a station such as circuit-qed.")
        other, cards = self.copy(), 0
        for name in lines:
            entry = other.instruments[name]
            cards += entry["type"] == _CARD
            unknown = f"ALAZAR::1::{cards}" if entry["type"] == _CARD else f"TCPIP0::{PLACEHOLDER}::5025::SOCKET"
            unknown = f"QBLOX::{PLACEHOLDER}" if entry["type"] == _CLUSTER else unknown
            if addresses is not None and entry["type"] == _CLUSTER:
                raise InputError("A simulated Cluster cannot be served: it has no protocol on the wire.")
            entry["address"] = unknown if addresses is None else addresses[name]
        for name in [name for name, entry in other.instruments.items() if entry.get("type") == _TWIN]:
            del other.instruments[name]
        return other
