"""Colours and labels that all plots share."""

from typing import TYPE_CHECKING

import xarray as xr

from postselect._text import printable
from postselect._units import prefixed
from postselect.records.schema import MODEL_UNITS, SAMPLES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
    return prefixed(span, time_units)


def in_quantum_units(run: xr.Dataset) -> bool:
    """Whether the outcomes are known to be quadratures whose vacuum has the variance ½."""
    return "nominal_model" in run.attrs and "angle" in run and "basis" not in run


def draw_level(axes: "Axes", value: float, name: str) -> None:
    axes.axhline(value, color=GREY, linewidth=1, linestyle=":" if name == "vacuum" else "--", label=name)
