import builtins
import doctest
import inspect
import re
import runpy
import symtable

import manual
import pytest
from manual import PAGES, ROOT
from qcodes.instrument import InstrumentBase

import postselect as ps

TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if manual.EXAMPLE.search(text)])
@pytest.mark.long
def test_the_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pairs = zip(manual.EXAMPLE.findall(TEXTS[page]), list(manual.outputs(TEXTS[page])), strict=True)
    assert [(shown, printed) for (*_, shown), printed in pairs if not manual.agree(shown, printed)] == []
    assert all((tmp_path / name).exists() for name in re.findall(r"\.\./pictures/(\w+\.png)", TEXTS[page]))


@pytest.mark.parametrize(
    "printed", ["0.65 ± 0.016 ['x']", "0.621 ± 0.026 ['x']", "0.621 ± 0.016 []", "-0.621 ± 0.016 ['x']"]
)
def test_another_number_or_word_does_not_pass(printed):
    assert manual.agree("0.621 ± 0.016 ['x']", "0.622 ± 0.016 ['x']")
    assert not manual.agree("0.621 ± 0.016 ['x']", printed)


@pytest.mark.parametrize("name", ["simulated_station", "real_trace", "offline_design"])
@pytest.mark.long
def test_the_example_programs_run(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert "±" in capsys.readouterr().out


def test_the_reference_lists_every_public_name():
    assert [name for name in ps.__all__ if f"`{name}`" not in TEXTS["docs/api.md"]] == []


def described():
    """Public functions, and the methods that take arguments. A driver's other methods are not for its users."""
    for name in ps.__all__:
        one = getattr(ps, name)
        if inspect.isfunction(one):
            yield one
        elif inspect.ismodule(one):
            yield from (getattr(one, each) for each in one.__all__)
        elif not issubclass(one, InstrumentBase):
            for key, method in inspect.getmembers(one, inspect.isfunction):
                own = key[0] != "_" and method.__module__.startswith("postselect")
                if own and method.__doc__ and len(inspect.signature(method).parameters) > 1:
                    yield method


@pytest.mark.parametrize("function", dict.fromkeys(described()), ids=lambda one: one.__qualname__)
def test_a_function_describes_its_arguments_result_and_errors(function):
    text, signature = inspect.getdoc(function), inspect.signature(function)
    assert [one for one in signature.parameters if one != "self" and f"\n    {one}: " not in text] == []
    assert "Raises:" in text or function is ps.theory.unconditional_covariances
    assert signature.return_annotation is None or "Returns:" in text or "Yields:" in text


@pytest.mark.parametrize("name", ps.__all__)
def test_a_public_name_has_an_example_that_needs_only_ps_and_np(name):
    code = "".join(one.source for one in doctest.DocTestParser().get_examples(getattr(ps, name).__doc__))
    used = symtable.symtable(code, name, "exec").get_symbols()
    taken = {one.get_name() for one in used if not (one.is_assigned() or one.is_imported())}
    assert "ps" in taken
    assert taken <= {"ps", "np", *dir(builtins)}


def test_every_check_is_explained():
    files = [path for part in ("analysis", "protocols") for path in (ROOT / "postselect" / part).rglob("*.py")]
    source = "".join(path.read_text("utf-8") for path in files)
    names = set(re.findall(r'\b(?:Check|caveat)\(\s*"(\w+)"', source))
    assert len(names) > 30
    assert [name for name in names if f"`{name}`" not in TEXTS["docs/checks.md"]] == []


def test_every_link_leads_somewhere():
    links = [(PAGES[name], link) for name, text in TEXTS.items() for link in re.findall(r"\]\(([\w./-]+)[#)]", text)]
    assert len(links) > len(PAGES)
    assert [link for path, link in links if not (path.parent / link).exists()] == []
