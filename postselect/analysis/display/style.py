"""Colours and labels that all plots share."""

import numpy as np
import xarray as xr

from postselect._text import printable
from postselect.records.schema import MODEL_UNITS, SAMPLES

#: Okabe and Ito's palette, which survives colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY)
GREY = "#555555"


def label(name: str, units: object) -> str:
    """An axis label. Units come from files, so a dollar sign must not start a formula."""
    text = printable(str(units))[:40].replace("$", r"\$")
    return f"{name} ({text})" if text else name


def frequency_units(time_units: str) -> str:
    return {"s": "Hz", SAMPLES: "cycles / sample", MODEL_UNITS: "cycles / model time"}.get(
        time_units, f"1 / {time_units}"
    )


def record_units(run: xr.DataArray) -> str:
    return str(run.attrs.get("units", "arbitrary"))


def readable_time(span: float, time_units: str) -> tuple[float, str]:
    """A factor and a unit in which times up to `span` are plain numbers."""
    if time_units != "s" or not span > 0:
        return 1.0, time_units
    power = int(np.clip(-np.floor(np.log10(span) / 3), 0, 4))
    return 1000.0**power, ("s", "ms", "µs", "ns", "ps")[power]
