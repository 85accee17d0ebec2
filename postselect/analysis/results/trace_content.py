"""The tables and panels of a record with no outcomes."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.display import record_panels, style
from postselect.analysis.display.content import Content, Panel, Table, describe_run, filter_tables, provenance
from postselect.analysis.results.trace_findings import TraceFindings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REMARKS = (
    "Errors are one standard deviation. With no outcomes, only a stated gain gives quantum units.",
    "A conditional variance comes from estimating each moment once from its past and once from its future.",
    "The unexplained fraction is scored on samples that the filter was not designed on. It is an upper bound: "
    "a better filter could only lower it. Linewidths are full widths at half maximum.",
)


def content(result: TraceFindings) -> Content:
    return Content(
        title="Record with no outcomes",
        subtitle=f"{describe_run(result.run)}; no outcomes",
        tables=[
            _lines(result),
            _prediction(result),
            *_labels(result),
            *filter_tables(result.filter.info),
            provenance(result.run),
        ],
        remarks=_REMARKS,
        notes=result.filter.info.get("unidentified", ()),
        warnings=result.warnings,
        checks=result.checks,
        assumptions=result.assumptions,
        panels=[
            Panel("Sample records", "The start of the data.", partial(record_panels.draw_records, result.run)),
            Panel("Spectrum", "With the fitted lines.", partial(_draw_spectrum, result)),
            Panel("Resonances", "The same, around the modes.", partial(_draw_resonances, result)),
            Panel(
                "Filter",
                "The weight that each past sample has in the prediction of the next.",
                result.filter._panels()[0].draw,
            ),
            Panel("Held-out prediction", "The last samples.", partial(_draw_prediction, result)),
            Panel(
                "Whiteness",
                "Autocorrelation of what the filter leaves. White noise stays in the band 95 % of the time.",
                partial(_draw_whiteness, result),
            ),
            *_motion_panels(result),
        ],
    )


def _lines(result: TraceFindings) -> Table:
    units = style.frequency_units(result.filter._sampling.time_units)
    rows = [
        ("mode", str(one.frequency), str(one.linewidth), str(one.conditional_variance or "")) for one in result.modes
    ]
    rows += [("tone", str(tone), "not resolved", "") for tone in result.tones]
    variance = f"conditional variance ({result.variance_units})" * (result.conditional_variance is not None)
    if not rows:
        return Table("Lines", [("no resonance stands out of the spectrum",)])
    return Table("Lines", rows, ("line", f"frequency ({units})", f"linewidth ({units})", variance))


def _prediction(result: TraceFindings) -> Table:
    test = result.whiteness
    verdict = f"{'white' if test.white else 'not white'} (p = {test.p_value:.2g} over {len(test.error)} lags)"
    rows = [
        ("unexplained fraction", str(result.unexplained_fraction)),
        ("filter", f"{result.filter.samples} taps"),
        ("what is left", verdict),
    ]
    if found := result._retrodiction:
        share = Estimate(
            *(part / found.expected[-1] for part in (found.difference[-1].value, found.difference[-1].error))
        )
        rows.append(("prediction − retrodiction", f"{share} of the variance that the fitted modes expect"))
    return Table("Prediction", rows)


def _labels(result: TraceFindings) -> list[Table]:
    rows = [
        (str(label), ", ".join(str(mode.frequency) for mode in one.modes), str(one.conditional_variance or ""))
        for label, one in result.by_label().items()
    ]
    return [Table("Each label", rows, ("label", "frequencies", "conditional variance"))] if rows else []


def _motion_panels(result: TraceFindings) -> list[Panel]:
    if result._retrodiction is None:
        return []
    return [
        Panel(
            "Amplitudes", "Of each mode in the first shot, estimated from the past.", partial(_draw_amplitudes, result)
        ),
        Panel(
            "Slow quadratures",
            "Of the strongest mode, in a frame that turns with it.",
            partial(_draw_quadratures, result),
        ),
    ]


def _slow_parts(result: TraceFindings) -> tuple[Array, Array, str, str]:
    """Times, each mode's complex amplitude, and the labels of the two axes."""
    first = result.quadratures.isel(shot=0, time=slice(None, None, max(1, result.run.sizes["time"] // 3000)))
    times = first.time.values - first.time.values[0]
    factor, units = style.readable_time(times[-1], result.filter._sampling.time_units)
    slow = (first.x.values + 1j * first.p.values) * np.exp(2j * np.pi * np.outer(first.frequency, times))
    size = "quantum units" if result._gain else style.record_units(result.run.record)
    return times * factor, slow, style.label("time", units), size


def _draw_amplitudes(result: TraceFindings, axes: "Axes") -> None:
    times, slow, label, size = _slow_parts(result)
    units = style.frequency_units(result.filter._sampling.time_units)
    for mode, one, colour in zip(result.modes, slow, style.COLOURS, strict=False):
        axes.plot(
            times[:800], np.abs(one[:800]), color=colour, linewidth=0.8, label=f"{mode.frequency.value:.6g} {units}"
        )
    axes.set(xlabel=label, ylabel=style.label("amplitude", size), ylim=(0, 1.25 * np.abs(slow[:, :800]).max()))
    axes.legend(ncols=3, loc="upper center", fontsize="small")


def _draw_quadratures(result: TraceFindings, axes: "Axes") -> None:
    times, slow, label, size = _slow_parts(result)
    strongest = slow[np.argmax(np.abs(slow).mean(1)), :800]
    for name, part, colour in (("X", strongest.real, style.BLUE), ("P", strongest.imag, style.ORANGE)):
        axes.plot(times[:800], part, color=colour, linewidth=0.9, label=name)
    axes.set(xlabel=label, ylabel=style.label("quadrature", size))
    axes.margins(y=0.18)
    axes.legend(ncols=2, loc="upper center")


def _draw_spectrum(result: TraceFindings, axes: "Axes") -> None:
    record_panels.draw_spectrum(result._lined, axes)
    dt, variance = result.filter.dt, float(result._lined.record.var())
    for index, (frequency, power) in enumerate(result._lines.curves):
        label = None if index else "fit"
        axes.plot(frequency / dt, 2 * dt * variance * power, color=style.ORANGE, linewidth=1.1, label=label)
    axes.legend()


def _draw_resonances(result: TraceFindings, axes: "Axes") -> None:
    _draw_spectrum(result, axes)
    axes.set_xscale("linear")
    axes.ticklabel_format(axis="x", scilimits=(-3, 3))
    if result.modes:
        low = min(mode.frequency.value - 12 * mode.linewidth.value for mode in result.modes)
        high = max(mode.frequency.value + 12 * mode.linewidth.value for mode in result.modes)
        axes.set_xlim(max(low, 0), min(high, 0.5 / result.filter.dt))


def _draw_prediction(result: TraceFindings, axes: "Axes") -> None:
    actual, predicted = result._example
    time = result.filter.dt * np.arange(1 - len(actual), 1)
    factor, units = style.readable_time(-time[0], result.filter._sampling.time_units)
    axes.plot(time * factor, actual, ".", color=style.BLUE, markersize=3, label="measured")
    axes.plot(time * factor, predicted, color=style.ORANGE, label="predicted")
    record = style.label("record", style.record_units(result.run.record))
    axes.set(xlabel=style.label("time from the end", units), ylabel=record)
    axes.margins(y=0.18)
    axes.legend(ncols=2, loc="upper center")


def _draw_whiteness(result: TraceFindings, axes: "Axes") -> None:
    test = result.whiteness
    lags = np.arange(1, len(test.error) + 1)
    axes.fill_between(lags, -2 * test.error, 2 * test.error, color=style.ORANGE, alpha=0.3, linewidth=0)
    axes.plot(lags, test.autocorrelation, ".", color=style.BLUE, markersize=4)
    axes.set(xlabel="lag (samples)", ylabel="autocorrelation")
