"""The tables and panels of a run with outcomes."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from postselect.analysis.display import record_panels, style
from postselect.analysis.display.bin_panels import draw_bin_variances
from postselect.analysis.display.content import Content, Panel, Table
from postselect.analysis.display.filter_panels import draw_taps
from postselect.analysis.display.quantities import filter_tables, origin, provenance, time_unit, with_unit
from postselect.analysis.estimators.variances import Variances
from postselect.analysis.filters.linear import LinearFilter
from postselect.analysis.results import lattice_content
from postselect.analysis.results.findings import Findings
from postselect.records.sampling import describe_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ERRORS = "Errors are one standard deviation."
_BOUND = " The conditional variance is an upper bound: a better filter could only lower it."
_REMARKS = (
    "The conditional variance is the mean square of outcome − estimator, each estimator coming from a filter that "
    "never saw that shot's outcome. It uses no bins, so it has no binning bias. Noise in the final measurement adds "
    "to it, unless the run holds its calibration.",
    "Variances are in the square of the outcome's unit. The vacuum has ½ when the outcome is x = (a + a†)/√2.",
)
_ON_A_LATTICE = (
    "On a lattice the numbers are averages over the sites, less the little that the filter's own noise adds. The "
    "sample records are those of site 0, and so are the bins unless the shots are few."
)


def content(result: Findings) -> Content:
    run = result.run
    if "record" not in run:
        run = xr.Dataset({"record": run.example.rename(example_shot="shot").expand_dims("site", 1)})
    return Content(
        title="Postselection",
        headline=headline(result),
        origin=origin(result.run),
        subtitle=f"{describe_run(result.run)}; {result.filter.method} filter",
        tables=[
            _numbers(result),
            *parts(result),
            *lattice_content.tables(result),
            *filter_tables(result.filter.info, result.run),
            *comparison(result),
            *(result.jumps._tables() if result.jumps else ()),
            *provenance(result.run),
        ],
        remarks=[_ERRORS + _BOUND * result.upper_bound, *_REMARKS, *[_ON_A_LATTICE] * result._on_a_lattice],
        checks=result.checks,
        assumptions=result.assumptions,
        notes=[result.reason, *result.filter.info.get("unidentified", ())],
        warnings=result.warnings,
        panels=[
            Panel("Sample records", "The first shots.", partial(record_panels.draw_records, run)),
            Panel(
                "Spectrum",
                "Of the record, averaged over shots.",
                partial(record_panels.draw_spectrum, run),
            ),
            Panel(
                "Filter",
                "The weight that each sample has in the estimator. A filter from a model is scaled to the detector.",
                partial(_draw_filters, result),
            ),
            Panel(
                "Outcome against estimator",
                "The scatter about the diagonal is the variance within a trajectory, plus any readout noise.",
                partial(_draw_scatter, result),
            ),
            Panel(
                "Convergence with bins",
                "One bin is no postselection. Bins of width w add about w²/12.",
                partial(_draw_convergence, result),
            ),
            Panel(
                "Variance in each bin",
                "It is flat for a Gaussian system. Bins with fewer than ten shots are left out.",
                partial(_draw_bins, result),
            ),
            *lattice_content.panels(result),
            *(result.jumps._panels() if result.jumps else ()),
            *[Panel("Variance for each label", "Within a trajectory.", partial(_draw_labels, result))]
            * bool(result.by_label()),
        ],
    )


def headline(result: Findings) -> str:
    name = next(iter(result.quadratures))
    return (
        f"The variance of {'the outcome' if name == 'outcome' else name} within a trajectory is "
        f"{result.conditional_variance}, against {result.unconditional_variance} over all shots."
    )


def _with_noise(result: Findings) -> str:
    """For the figures from which a known readout noise is not taken off."""
    return ", with readout noise" * any(one.readout_noise for one in result.quadratures.values())


def _numbers(result: Findings) -> Table:
    found = result.quadratures.values()
    bins = min(int(result.convergence.bins.max()), 40)
    rows = [
        ("conditional variance", *(str(one.conditional_variance) for one in found)),
        ("unconditional variance", *(str(one.unconditional_variance) for one in found)),
        (f"unexplained fraction{_with_noise(result)}", *(str(one.unexplained_fraction) for one in found)),
        (
            f"variance in {bins} bins",
            *(str(result.binned(bins, quadrature=q).variance) for q in result.quadratures),
        ),
    ]
    if all(one.readout_noise for one in found):
        rows.insert(2, ("readout noise, taken off", *(str(one.readout_noise) for one in found)))
    for place, key in enumerate(("conditional_variance", "unconditional_variance") if result._expected else ()):
        expected = [
            f"{result._expected[name][key]:.3g}" if name in result._expected else "" for name in result.quadratures
        ]
        rows.insert(2 * place + 1, ("  by the station's model", *expected))
    if result.memory_time is not None and "parameters" not in result.filter.info:
        rows.append(
            (
                "memory time",
                with_unit(result.memory_time, time_unit(result.filter._sampling.time_units)),
                *[""] * (len(found) - 1),
            )
        )
    if len(result.left_out):
        rows.append(("shots left out for glitches", str(len(result.left_out)), *[""] * (len(found) - 1)))
    return Table("The numbers", rows, ("measured", *result.quadratures))


def parts(result: Findings) -> list[Table]:
    """The headline quadrature for each label, and for each of a few outcomes."""

    def table(what: str, found: Mapping[Any, Variances | None]) -> Table:
        rows = [
            (f"{name:.6g}" if isinstance(name, float) else str(name), *cells)
            for name, one in found.items()
            for cells in [
                (str(one.shots), str(one.conditional_variance), str(one.unconditional_variance))
                if one
                else ("too few", "", "")
            ]
        ]
        return Table(f"Each {what}", rows, (what, "shots", "conditional variance", "unconditional"), len(rows) <= 24)

    outcomes = dict(enumerate(result.by_outcome())) if result._lists_outcomes else {}
    return [table(what, one) for what, one in (("label", result.by_label()), ("outcome", outcomes)) if one]


def _draw_labels(result: Findings, axes: "Axes") -> None:
    found = {label: one.conditional_variance for label, one in result.by_label().items() if one}
    texts = any(isinstance(label, str) for label in found)
    places = np.arange(len(found)) if texts else np.array(list(found))
    values, errors = [one.value for one in found.values()], [one.error for one in found.values()]
    axes.errorbar(places, values, errors, fmt="o", color=style.BLUE, markersize=4, label="each label")
    axes.axhline(result.conditional_variance.value, color=style.ORANGE, label="all together")
    if texts and len(found) <= 24:
        axes.set_xticks(places, [style.label("", label)[2:-1] for label in found], rotation=30, ha="right")
    axes.set(
        xlabel=style.label("", result.run["label"].attrs.get("long_name", "label"))[2:-1], ylabel="conditional variance"
    )
    axes.legend()


def _draw_filters(result: Findings, axes: "Axes") -> None:
    plain = {name: one._plain_filters()[0] for name, one in result._filters.items()}
    draw_taps({name: one._own_taps() for name, one in plain.items() if isinstance(one, LinearFilter)}, axes)


def comparison(result: Findings) -> list[Table]:
    rows = [
        (score.method, str(score.residual_variance), str(score.excess) if place else "best")
        for place, score in enumerate(result.comparison)
    ]
    header = ("filter", f"held-out residual{_with_noise(result)}", "above the best")
    return [Table("Filters compared", rows, header)] if len(rows) > 1 else []


def _draw_scatter(result: Findings, axes: "Axes") -> None:
    points = result.binned(1)._points
    estimator, outcome, name = points.estimator[:4000], points.outcome[:4000], points.name
    axes.plot(estimator, outcome, ".", color=style.BLUE, markersize=3, alpha=0.35, markeredgewidth=0)
    axes.axline((outcome.mean(),) * 2, slope=1, color=style.ORANGE, linewidth=1.2, label="outcome = estimator")
    axes.set(xlabel=f"estimator of {name}", ylabel=f"measured {name}")
    axes.legend(loc="upper left")


def _draw_convergence(result: Findings, axes: "Axes") -> None:
    curve, best = result.convergence, result.conditional_variance
    axes.errorbar(curve.bins, curve.variance, curve.error, fmt="o", color=style.BLUE, markersize=4, label="in bins")
    axes.axhline(best.value, color=style.ORANGE, label=f"without bins: {best}")
    axes.axhspan(best.value - best.error, best.value + best.error, color=style.ORANGE, alpha=0.3, linewidth=0)
    if expected := result._expected.get(next(iter(result.quadratures))):
        style.draw_level(axes, expected["conditional_variance"], "the station's model")
    if style.in_quantum_units(result.run):
        style.draw_level(axes, 0.5, "vacuum")
    axes.set(xscale="log", yscale="log", xlabel="number of bins", ylabel="variance of the outcome")
    axes.legend()


def _draw_bins(result: Findings, axes: "Axes") -> None:
    shots = len(result.binned(1)._points.outcome)
    draw_bin_variances(result.binned(int(np.clip(shots // 40, 2, 40))).table, result._settings[0].name, axes)
    axes.axhline(result.conditional_variance.value, color=style.ORANGE, label="without bins")
    if style.in_quantum_units(result.run):
        style.draw_level(axes, 0.5, "vacuum")
    axes.legend(loc="lower center", ncols=3, fontsize="small")
