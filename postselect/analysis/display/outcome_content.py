"""The tables and panels of a run with outcomes."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from postselect.analysis.binning import Binning
from postselect.analysis.display import lattice_content, record_panels, style
from postselect.analysis.display.content import Content, Panel, Table, describe_run, filter_tables, provenance
from postselect.analysis.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REMARKS = (
    "Errors are one standard deviation. The conditional variance is an upper bound: a better filter could "
    "only lower it.",
    "It is the mean square of outcome − estimator, each estimator coming from a filter that never saw that "
    "shot's outcome. It uses no bins, so it has no binning bias. Noise in the final measurement adds to it, "
    "unless the run holds its calibration.",
    "Variances are in the square of the outcome's unit. The vacuum has ½ when the outcome is x = (a + a†)/√2.",
)
_ON_A_LATTICE = (
    "On a lattice the numbers are averages over the sites, less the little that the filter's own noise adds. The "
    "sample records are those of site 0, and so are the bins unless the shots are few."
)


def content(result: Result) -> Content:
    run = result.run
    if "record" not in run:
        run = xr.Dataset({"record": run.example.rename(example_shot="shot").expand_dims("site", 1)})
    return Content(
        title="Postselection",
        subtitle=f"{describe_run(result.run)}; {result.filter.method} filter",
        tables=[
            _numbers(result),
            *lattice_content.tables(result),
            *filter_tables(result.filter),
            *_comparison(result),
            provenance(result.run),
        ],
        remarks=[*_REMARKS, *[_ON_A_LATTICE] * (result.run.sizes["site"] > 1)],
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
                partial(record_panels.draw_filters, result._filters),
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
        ],
    )


def _numbers(result: Result) -> Table:
    found = result.quadratures.values()
    bins = min(int(result.convergence.bins.max()), 40)
    rows = [
        ("conditional variance", *(str(one.conditional_variance) for one in found)),
        ("unconditional variance", *(str(one.unconditional_variance) for one in found)),
        ("unexplained fraction", *(str(one.unexplained_fraction) for one in found)),
        (
            f"variance in {bins} bins",
            *(str(result.binned(bins, quadrature=q).variance) for q in result.quadratures),
        ),
    ]
    if all(one.readout_noise for one in found):
        rows.insert(2, ("readout noise, taken off", *(str(one.readout_noise) for one in found)))
    if result.memory_time is not None and "parameters" not in result.filter.info:
        rows.append(("memory time", str(result.memory_time), *[""] * (len(found) - 1)))
    return Table("The numbers", rows, ("measured", *result.quadratures))


def _comparison(result: Result) -> list[Table]:
    rows = [
        (score.method, str(score.residual_variance), str(score.excess) if place else "best")
        for place, score in enumerate(result.comparison)
    ]
    header = ("filter", "held-out residual", "above the best")
    return [Table("Filters compared", rows, header)] if len(rows) > 1 else []


def _draw_scatter(result: Result, axes: "Axes") -> None:
    points = result.binned(1)._points
    estimator, outcome, name = points.estimator[:4000], points.outcome[:4000], points.name
    axes.plot(estimator, outcome, ".", color=style.BLUE, markersize=3, alpha=0.35, markeredgewidth=0)
    axes.axline((outcome.mean(),) * 2, slope=1, color=style.ORANGE, linewidth=1.2, label="outcome = estimator")
    axes.set(xlabel=f"estimator of {name}", ylabel=f"measured {name}")
    axes.legend(loc="upper left")


def _draw_convergence(result: Result, axes: "Axes") -> None:
    curve, best = result.convergence, result.conditional_variance
    axes.errorbar(curve.bins, curve.variance, curve.error, fmt="o", color=style.BLUE, markersize=4, label="in bins")
    axes.axhline(best.value, color=style.ORANGE, label=f"without bins: {best}")
    axes.axhspan(best.value - best.error, best.value + best.error, color=style.ORANGE, alpha=0.3, linewidth=0)
    axes.set(xscale="log", yscale="log", xlabel="number of bins", ylabel="variance of the outcome")
    axes.legend()


def _draw_bins(result: Result, axes: "Axes") -> None:
    shots = len(result.binned(1)._points.outcome)
    draw_bin_variances(result.binned(int(np.clip(shots // 40, 2, 40))), axes)
    axes.axhline(result.conditional_variance.value, color=style.ORANGE, label="without bins")
    axes.legend(loc="lower center", ncols=2)


def draw_bin_variances(binning: Binning, axes: "Axes") -> None:
    table = binning.table.where(binning.table.shots >= 10)
    axes.errorbar(
        table.centre,
        table.variance,
        table.variance_error,
        fmt="o",
        color=style.BLUE,
        markersize=4,
        label="in a bin",
    )
    axes.set(xlabel=f"estimator of {binning._points.name}", ylabel="variance of the outcome", ylim=(0, None))


def draw_bin_counts(binning: Binning, axes: "Axes") -> None:
    table = binning.table
    axes.stairs(table.shots, np.append(table.lower, table.upper[-1]), fill=True, color=style.BLUE)
    axes.set(xlabel=f"estimator of {binning._points.name}", ylabel="shots")
