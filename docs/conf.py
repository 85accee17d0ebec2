"""Sphinx's settings. The pages are plain Markdown, and the contents and the reference are added as they are read."""

import inspect
import re
from typing import Any

import latex2mathml.converter
import pydantic
from docutils import nodes
from sphinx.application import Sphinx

import postselect as ps

project, release = "postselect", ps.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_click"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
html_theme, html_title, html_math_renderer, html_show_copyright = "furo", f"postselect {release}", "mathml", False
highlight_language, default_role, smartquotes = "text", "literal", False
autodoc_typehints, autodoc_member_order, napoleon_use_ivar, toc_object_entries_show_parents = (
    "none",
    "bysource",
    True,
    "hide",
)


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
    one = getattr(ps, name)
    if inspect.isfunction(one):
        return f".. autofunction:: postselect.{name}\n\n"
    if inspect.ismodule(one):
        return f".. automodule:: postselect.{name}\n   :members:\n\n"
    own = [base for base in one.__mro__ if base.__module__.startswith("postselect")]
    members = [key for base in own for key, member in vars(base).items() if _is_described(key, member)]
    listed = f"   :members: {', '.join(dict.fromkeys(members))}\n   :inherited-members:\n" * bool(members)
    return f".. autoclass:: postselect.{name}\n{listed}\n"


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
    if re.search(r"Made by|It is `Result", " ".join((one.__doc__ or "").split())):
        return "", None
    if issubclass(one, pydantic.BaseModel):
        return f"(*, {', '.join(f'{key}={field.default!r}' for key, field in one.model_fields.items())})", None
    parameters = list(inspect.signature(one.__init__).parameters.values())[1:]
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters])), None


def _settings(_: Sphinx, what: str, name: str, one: Any, __: Any, lines: list[str]) -> None:
    """Models and tones keep the meaning of each setting beside its definition."""
    if not any(line.startswith(">>>") and "|" in line for line in lines):
        lines[:] = [re.sub(r"\|(?=\S)|(?<=\S)\|", r"\\|", line) for line in lines]  # They are kets and sizes.
    if what == "class" and issubclass(one, pydantic.BaseModel):
        lines += ["", *(f":param {key}: {field.title or key}." for key, field in one.model_fields.items()), ""]
    elif what == "class" and isinstance(settings := getattr(one, "settings", None), dict):
        lines += [
            "",
            *(f":ivar {key}: {each.label}{f', in {each.unit}' * bool(each.unit)}." for key, each in settings.items()),
            "",
        ]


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
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-process-docstring", _settings)
