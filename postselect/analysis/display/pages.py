"""Results as HTML. The templates escape everything, so text from files stays text."""

import math
from collections.abc import Callable, Sequence
from importlib import metadata

import jinja2

from postselect.analysis.display.content import Content

_VERSION = metadata.version("postselect")
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__, "templates"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def fragment(content: Content) -> str:
    """The numbers and warnings, for a notebook."""
    return _TEMPLATES.get_template("numbers.html").render(content=content)


def page(content: Content, pictures: Sequence[tuple[str, str, str]] = (), *, refresh: float | None = None) -> str:
    """The whole report, which loads nothing from elsewhere. `pictures` are titles, captions and base64 PNGs.

    With `refresh`, a browser reloads the page after so many seconds.
    """
    template = _TEMPLATES.get_template("report.html")
    return template.render(
        content=content, png=_png, refresh=refresh and math.ceil(refresh), pictures=pictures, version=_VERSION
    )


def _png(draw: Callable[..., None]) -> str:
    from postselect.analysis.display.figures import as_png  # A live page needs no Matplotlib.

    return as_png(draw)
