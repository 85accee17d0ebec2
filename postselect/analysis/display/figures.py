"""Turning panels into Matplotlib figures."""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from postselect.analysis.binning import Binning
from postselect.analysis.display import lattice_content, outcome_content, record_panels
from postselect.analysis.display.content import Panel
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.linear import LinearFilter
from postselect.analysis.pair_binning import PairBinning

_PANEL_INCHES = (5.0, 3.5)


def overview(panels: Sequence[Panel]) -> Figure:
    """One pyplot figure with all the panels, so that `pyplot.show` and notebooks display it."""
    from matplotlib import pyplot

    columns = 2 if len(panels) == 4 else min(3, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = pyplot.figure(figsize=(_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows), layout="constrained")
    for index, panel in enumerate(panels, 1):
        _draw(panel, figure.add_subplot(rows, columns, index)).set_title(panel.title)
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # A notebook shows the returned figure, and would show an open one again.
    return figure


def as_png(panel: Panel) -> str:
    """One panel as base64 text. It needs no screen, and leaves pyplot alone."""
    figure = Figure(figsize=_PANEL_INCHES, layout="constrained")
    _draw(panel, figure.add_subplot())
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # Units may be in any script.
        figure.savefig(stream, format="png", dpi=140, metadata={"Software": None})
    return base64.b64encode(stream.getvalue()).decode("ascii")


def filter_figure(one: Filter) -> Figure:
    panels = [Panel("Filter", "", partial(record_panels.draw_filters, {one.method: one}))]
    if isinstance(one, LinearFilter) and one._sampling.geometry.sites > 1:
        panels.append(Panel("Filter in space and time", "", partial(record_panels.draw_kernel, one)))
    return overview(panels)


def pair_figure(binning: PairBinning) -> Figure:
    titles = {"shots": "Shots in each bin", "covariance": "Covariance in each bin"}
    return overview(
        [Panel(title, "", partial(lattice_content.draw_cells, binning, key)) for key, title in titles.items()]
    )


def binning_figure(binning: Binning) -> Figure:
    return overview(
        [
            Panel("Shots in each bin", "", partial(outcome_content.draw_bin_counts, binning)),
            Panel("Variance in each bin", "", partial(outcome_content.draw_bin_variances, binning)),
        ]
    )


def _draw(panel: Panel, axes: Axes) -> Axes:
    panel.draw(axes)
    axes.spines[["top", "right"]].set_visible(False)
    return axes
