import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

import postselect as ps

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLES = {
    name: re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL) for name, path in PAGES.items()
}


@pytest.mark.parametrize("page", [name for name, examples in EXAMPLES.items() if examples])
def test_the_examples_run_and_print_numbers(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(EXAMPLES[page]), page, "exec"), {})
    pyplot.close("all")
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@pytest.mark.parametrize("name", ["simulated_station", "real_trace", "offline_design"])
def test_the_example_programs_run(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert "±" in capsys.readouterr().out


def test_the_reference_lists_every_public_name():
    text = PAGES["reference.md"].read_text("utf-8")
    assert [name for name in ps.__all__ if f"`{name}`" not in text] == []


def test_every_link_leads_somewhere():
    links = [
        (path, link) for path in PAGES.values() for link in re.findall(r"\]\(([\w./-]+)[#)]", path.read_text("utf-8"))
    ]
    assert len(links) > len(PAGES)
    assert [link for path, link in links if not (path.parent / link).exists()] == []
