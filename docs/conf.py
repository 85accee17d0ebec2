"""Sphinx's settings. The pages are plain Markdown, and the contents and the reference are added as they are read."""

import collections
import functools
import inspect
import logging
import re
from typing import Any

import latex2mathml.converter
import pydantic
from docutils import nodes
from qcodes.instrument import InstrumentBase
from sphinx.application import Sphinx

import postselect as ps
from postselect.analysis.estimators.chances import Assignment
from postselect.analysis.estimators.jumps import Jump, Level
from postselect.analysis.estimators.modes import Mode
from postselect.analysis.estimators.variances import Variances
from postselect.analysis.estimators.whiteness import Whiteness
from postselect.analysis.filters.linear import LinearFilter

#: Results hold these, and nobody needs to import them.
PARTS = {one.__name__: one for one in (Variances, Mode, Whiteness, Assignment, Level, Jump, LinearFilter)}

project, release = "postselect", ps.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_title, html_math_renderer, html_show_copyright = "furo", f"postselect {release}", "mathml", False
highlight_language, default_role, smartquotes = "text", "literal", False
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
html_static_path, html_css_files = ["style"], ["manual.css"]
add_module_names, toc_object_entries_show_parents = False, "hide"


def _additions(page: str, text: str) -> str:
    if page == "index":
        parts = re.findall(r"^## (.*)\n\n((?:- .*\n)+)", text, re.MULTILINE)
        entries = {title: re.sub(r"- \[(.*?)\]\((.*?)\.md\).*", r"\1 <\2>", one) for title, one in parts}
        return "".join(
            f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n{one}\n```\n" for title, one in entries.items()
        )
    if page == "commands":
        return "\n```{eval-rst}\n.. click:: postselect.cli:command\n   :prog: postselect\n   :nested: full\n```\n"
    if page == "api":
        jobs = {
            job: re.findall(r"`(\w+)`", names)
            for job, names in re.findall(r"^\| ([\w ]+) \|(.*`.*)", text, re.MULTILINE)
        }
        return "".join(
            f"\n## {job}\n\n```{{eval-rst}}\n{''.join(map(_entry, names))}```\n" for job, names in jobs.items()
        )
    return ""


def _entry(name: str) -> str:
    if name in PARTS:
        members = "   :members: taps\n" * (name == "LinearFilter")
        return f".. autoclass:: {PARTS[name].__module__}.{name}\n{members}\n"
    one = getattr(ps, name)
    if inspect.isfunction(one):
        return f".. autofunction:: postselect.{name}\n\n"
    if inspect.ismodule(one):
        return f".. automodule:: postselect.{name}\n   :members:\n\n"
    public = [base for base in one.__mro__[1:] if base.__name__ in ps.__all__]  # These have their own entries.
    own = [base for base in one.__mro__ if base.__module__.startswith("postselect")]
    own = [base for base in own if not any(issubclass(each, base) for each in public)]
    members = [key for base in own for key, member in vars(base).items() if _is_described(key, member)]
    if issubclass(one, InstrumentBase):  # The other methods are how its parts talk to each other.
        members = [key for key in members if "Args:" in (getattr(one, key).__doc__ or "")]
    kinds = {key: "method" if inspect.isfunction(getattr(one, key)) else "property" for key in members}
    listed = "".join(f"   .. auto{kind}:: {key}\n\n" for key, kind in kinds.items())
    return f".. autoclass:: postselect.{name}\n\n{listed}"


def _is_described(key: str, member: Any) -> bool:
    return (
        key[0] != "_"
        and (inspect.isfunction(member) or inspect.isdatadescriptor(member) or hasattr(member, "func"))
        and bool(member.__doc__)
    )


def _signature(_: Sphinx, what: str, name: str, one: Any, *__: Any) -> tuple[str, None] | None:
    """A class that only the library makes shows no arguments."""
    if what != "class" or issubclass(one, Exception):
        return None
    if one in PARTS.values() or re.search(r"Made by|It is `Result", " ".join((one.__doc__ or "").split())):
        return "", None
    if issubclass(one, pydantic.BaseModel):
        return f"(*, {', '.join(f'{key}={field.default!r}' for key, field in one.model_fields.items())})", None
    parameters = list(inspect.signature(one.__init__).parameters.values())[1:]
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters])), None


def _settings(_: Sphinx, what: str, name: str, one: Any, __: Any, lines: list[str]) -> None:
    """Models and instruments keep the meaning of each setting beside its definition."""
    if not any(line.startswith(">>>") and "|" in line for line in lines):
        lines[:] = [re.sub(r"\|(?=\S)|(?<=\S)\|", r"\\|", line) for line in lines]  # They are kets and sizes.
    lines[:] = [
        re.sub(r"\b(\w+\.)+(?=\w)|(?<=ndarray)\[.*\]", "", line) if line.startswith(":vartype") else line
        for line in lines
    ]
    if what == "class" and issubclass(one, pydantic.BaseModel):
        lines += ["", "Rates are angular, in one unit of your choice. Times are in its inverse.", ""]
        lines += [f":param {key}: {field.title or key}." for key, field in one.model_fields.items()]
        lines += [":raises InputError: If a setting is unknown, or out of its range.", ""]
    elif what == "class" and (parameters := _parameters()[one]):
        lines += ["", ".. rubric:: QCoDeS parameters", "", *(f"- `{key}`: {parameters[key]}" for key in parameters), ""]


@functools.cache
def _parameters() -> dict[type, dict[str, str]]:
    """What each instrument of the built-in stations calls its parameters."""
    logging.getLogger("qcodes").setLevel(logging.WARNING)  # The theme turns on everyone's messages.
    found: dict[type, dict[str, str]] = collections.defaultdict(dict)
    for name in ("circuit-qed", "circuit-lattice", "cavity-qed", "circuit-qblox", "transmon", "oscillator"):
        with ps.open_station(name) as station:
            for instrument in station.components.values():
                if not isinstance(instrument, ps.SGS100A | ps.N5183B | ps.ATS9360):  # QCoDeS describes these.
                    found[type(instrument)] |= {
                        key: f"{each.label}{f' ({each.unit})' * bool(each.unit)}"
                        for key, each in getattr(instrument, "parameters", {}).items()
                        if key != "IDN"
                    }
    return found


def _closed_brackets(_: Sphinx, __: Any, lines: list[str]) -> None:
    """sphinx-click strips them from the end of a value such as V[,ERROR]."""
    for index, line in enumerate(lines):
        if line.startswith(".. option::") and line.endswith(">"):
            lines[index] = line[:-1] + "]" * (line.count("[") - line.count("]")) + ">"


def _as_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the manual needs no script from elsewhere."""
    block = isinstance(node, nodes.math_block)
    formula = latex2mathml.converter.convert(node.astext(), display="block" if block else "inline")
    writer.body.append(
        f'<div style="overflow: auto hidden; margin: 0.8em 0; padding: 0.2em 0">{formula}</div>' if block else formula
    )
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
    app.connect("source-read", lambda _, page, source: source.append((text := source.pop()) + _additions(page, text)))
    app.connect("sphinx-click-process-options", _closed_brackets)
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-process-docstring", _settings)
