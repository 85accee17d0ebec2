"""Turning panels into Matplotlib figures."""

import base64
import io
import math
import warnings
from collections.abc import Callable, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

_PANEL_INCHES = (5.0, 3.5)


def overview(panels: Sequence[tuple[str, Callable[[Axes], None]]]) -> Figure:
    """One pyplot figure with all the titled panels, so that `pyplot.show` and notebooks display it."""
    from matplotlib import pyplot

    columns = 2 if len(panels) == 4 else min(3, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = pyplot.figure(figsize=(_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows), layout="constrained")
    for index, (title, draw) in enumerate(panels, 1):
        _draw(draw, figure.add_subplot(rows, columns, index)).set_title(title)
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # A notebook shows the returned figure, and would show an open one again.
    return figure


def as_png(draw: Callable[[Axes], None]) -> str:
    """One panel as base64 text. It needs no screen, and leaves pyplot alone."""
    figure = Figure(figsize=_PANEL_INCHES, layout="constrained")
    _draw(draw, figure.add_subplot())
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # Units may be in any script.
        figure.savefig(stream, format="png", dpi=140, metadata={"Software": None})
    return base64.b64encode(stream.getvalue()).decode("ascii")


def _draw(draw: Callable[[Axes], None], axes: Axes) -> Axes:
    draw(axes)
    axes.spines[["top", "right"]].set_visible(False)
    return axes
