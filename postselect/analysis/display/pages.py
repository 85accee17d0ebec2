"""Results as HTML. The templates escape everything, so text from files stays text."""

from collections.abc import Sequence
from importlib import metadata

import jinja2

from postselect.analysis.display.content import Content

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


def page(content: Content, pictures: Sequence[tuple[str, str, str]] = ()) -> str:
    """The whole report, which loads nothing from elsewhere. `pictures` are titles, captions and base64 PNGs."""
    from postselect.analysis.display.figures import as_png

    template = _TEMPLATES.get_template("report.html")
    return template.render(content=content, png=as_png, pictures=pictures, version=metadata.version("postselect"))
