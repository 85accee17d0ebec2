import json
from html.parser import HTMLParser

import pytest
import xarray as xr
from matplotlib import pyplot
from reference import thermal_trace

import postselect as ps

MARKUP = "<script>alert(1)</script>$\\oops{$"


def tags_of(page):
    found = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(page)
    return found


@pytest.fixture(scope="module", params=["outcomes", "trace"])
def result(request, small_run):
    trace = ps.make_run(thermal_trace([(1e4, 300, 2)], 20_000, 1e-5, seed=0), dt=1e-5)
    run = (small_run if request.param == "outcomes" else trace).copy(deep=True)
    run.attrs |= {"note": MARKUP, MARKUP: 1, "warnings": json.dumps([MARKUP + "\x1b[2J"])}
    run.record.attrs["units"] = MARKUP
    return ps.analyze(run)


def test_the_report_is_self_contained_and_text_stays_text(result, tmp_path):
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    tags = tags_of(page)
    sources = [attributes[key] for _, attributes in tags for key in ("src", "href") if key in attributes]
    assert len(sources) >= 6
    assert all(source.startswith("data:image/png") for source in sources)
    assert "script" not in dict(tags + tags_of(result._repr_html_()))
    assert "&lt;script&gt;" in page
    assert str(result.unexplained_fraction) in page
    assert "\x1b" not in repr(result)


def test_every_plot_has_labelled_axes(result):
    figures = [result.plot(), result.filter.plot()]
    if isinstance(result, ps.Result):
        figures.append(result.binned(10).plot())
    for figure in figures:
        figure.canvas.draw()
        assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)
        pyplot.close(figure)


def test_a_stored_result_holds_its_numbers(result, tmp_path):
    result.save(tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc") as stored:
        assert json.loads(stored.attrs["summary"]) == result.to_dict()


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(5.2791, 0.0753, "5.279 ± 0.075"), (61803.2, 138.0, "61800 ± 140"), (3.21e-9, 4.5e-11, "(3.210 ± 0.045)e-9")],
)
def test_estimates_are_rounded_to_their_errors(value, error, text):
    assert str(ps.Estimate(value, error)) == text
