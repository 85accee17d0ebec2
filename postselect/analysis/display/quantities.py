"""Estimates, fitted rates and a station's settings, as a physicist writes them."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from postselect import _units
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.display import style
from postselect.analysis.display.content import Table
from postselect.records.schema import MODEL_UNITS

_RATES = re.compile(r"rabi|detuning|coupling|decay|decoherence|gamma|bandwidth|h0|damping|exchange|pole|\w+[ _]rate")
#: These attributes are shown in other ways, or mean something only to the program.
_HIDDEN = re.compile(
    r"snapshot|warnings|kind|(lattice|target)_\w+|calibration|station|settings|design|shot_noise_spectrum"
)
#: A timer's own delays and levels follow from the times of a shot.
_DERIVED = re.compile(r".*_(T0|[A-H]{1,2})|burst_(t0|delay)|trigger_(rate|level)|seed")


def with_unit(estimate: Estimate | None, unit: str, otherwise: str = "") -> str:
    """
    >>> with_unit(Estimate(1.389e-5, 5.4e-7), "s")
    '13.89 ± 0.54 µs'
    """
    if estimate is None or math.isnan(estimate.value):
        return otherwise
    factor, unit = _units.prefixed(max(abs(estimate.value), estimate.error), unit)
    return _units.joined(str(Estimate(factor * estimate.value, factor * estimate.error)), unit)


def time_unit(time_units: str) -> str:
    """A model's own unit goes without saying."""
    return "" if time_units == MODEL_UNITS else time_units


def filter_tables(info: Mapping[str, Any], run: xr.Dataset) -> list[Table]:
    """What a route fitted to the records. With time in seconds, rates are shown over 2π."""
    time, signal = time_unit(str(run.time.attrs.get("units", "s"))), style.record_units(run.get("record", run.time))
    found = [(str(name), Estimate(**one)) for name, one in info.get("parameters", {}).items()]
    found += [(f"pole {part}", Estimate(**one)) for pole in info.get("poles", ()) for part, one in pole.items()]

    def row(name: str, one: Estimate) -> tuple[str, str]:
        if _RATES.match(name) and time == "s":
            return f"{name} / 2π", with_unit(Estimate(one.value / math.tau, one.error / math.tau), "Hz")
        units = {"memory_time": time, "eta_gamma_squared": time and f"/ {time}²"} | (
            {"offset": "V", "gain": "V√s"} if (signal, time) == ("V", "s") else {}
        )
        return name, with_unit(one, f"/ {time}" if _RATES.match(name) and time else units.get(name.split()[0], ""))

    rows = [(name.replace("_", " "), text) for name, text in (row(*one) for one in found)]
    header = ("fitted to the records", "" if time == "s" else "rates are angular")
    return [Table("Fitted to the records", rows, header)] if rows else []


def origin(run: xr.Dataset) -> str:
    """One line on where the data came from."""
    attrs = run.attrs
    parts = [
        "station_name" in attrs and f"Station {attrs['station_name']}",
        "source" in run.encoding and "station_name" not in attrs and f"File {run.encoding['source']}",
        "started" in attrs and str(attrs["started"]).replace("T", " ").replace("+00:00", " UTC"),
        "seed" in attrs and f"seed {attrs['seed']}",
    ]
    return ", ".join(str(one)[:300] for one in parts if one)


def provenance(run: xr.Dataset) -> list[Table]:
    """The station's settings, and the run's other attributes. All of it is text from files."""
    try:
        settings = list(_settings(json.loads(run.attrs["settings"]), json.loads(run.attrs["snapshot"])["instruments"]))
    except (KeyError, TypeError, ValueError, AttributeError):  # Other programs use these names too.
        settings = []
    rows = [("file", str(run.encoding["source"]))] if "source" in run.encoding else []
    rows += [
        (str(name), _spelt_out(value)[:600])
        for name, value in run.attrs.items()
        if not _HIDDEN.fullmatch(str(name)) and not (settings and name == "nominal_model")
    ]
    return [
        *[Table("The station's settings", settings, brief=False)] * bool(settings),
        Table("The data", rows, brief=False),
    ]


def _settings(settings: Mapping[str, Any], instruments: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """One row for each instrument. A source's knobs are left out, since they follow from the others' settings."""
    rows: dict[str, list[str]] = {}
    for path, value in settings.items():
        owner, *modules, name = path.split(".") if "." in path else ("", path)
        part = instruments.get(owner, {})
        for module in modules:
            part = part.get("submodules", {}).get(module, {})
        if owner and f"{owner}.power" not in settings and not _DERIVED.fullmatch(name) and value is not None:
            unit = time_unit(str(part.get("parameters", {}).get(name, {}).get("unit", "")))
            text = _units.written(value, unit, 10) if isinstance(value, int | float) else str(value)
            rows.setdefault(owner, []).append(f"{name} = {text}".replace(" ", "\N{NO-BREAK SPACE}"))
    return ((owner, ", ".join(texts)) for owner, texts in rows.items())


def _spelt_out(value: Any) -> str:
    try:
        found = json.loads(value)
    except (TypeError, ValueError, RecursionError):
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    return ", ".join(f"{name} {one}" for name, one in found.items()) if isinstance(found, dict) else str(value)
