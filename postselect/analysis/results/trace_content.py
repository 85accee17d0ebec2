"""The tables and panels of a record with no outcomes."""

import math
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from postselect._typing import Array
from postselect._units import written
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.display import record_panels, style, trace_panels
from postselect.analysis.display.content import Content, Panel, Table
from postselect.analysis.display.quantities import filter_tables, origin, provenance, with_unit
from postselect.analysis.estimators.noise import noise_of
from postselect.analysis.estimators.scale import QUANTITIES
from postselect.analysis.inference.spectral import matrices as mat
from postselect.analysis.results.trace_findings import TraceFindings
from postselect.records.sampling import describe_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REMARKS = (
    "Errors are one standard deviation. Linewidths are full widths at half maximum.",
    "A conditional variance is that of a mode's displacement once the record's past is known. It follows from the "
    "model that was fitted to the whole spectrum, which the checks test.",
    "The unexplained fraction comes from a predictor that assumes no model, and is scored on samples that it was not "
    "designed on. It is an upper bound: a better predictor could only lower it.",
)
_NAMES = {
    "floor": "white noise",
    "flicker": "1/f noise",
    "relaxation": "coloured noise",
    "resonance": "other line",
    "rolloff": "roll-off",
    "highpass": "AC coupling",
    "curve": "smooth curve",
}
#: The short summary lists so many tones, and the plots name so many modes.
_MOST_TONES, _MOST_NAMED = 8, 4


def content(result: TraceFindings) -> Content:
    spectrum = cache(partial(_spectrum, result))
    return Content(
        title="Record with no outcomes",
        headline=_headline(result),
        origin=origin(result.run),
        subtitle=f"{describe_run(result.run)}; no outcomes",
        tables=[
            _modes(result),
            *_physical(result),
            *_tones(result),
            _noise(result),
            *_labels(result),
            *filter_tables(result.filter.info, result.run),
            *provenance(result.run),
        ],
        remarks=_REMARKS,
        notes=result.filter.info.get("unidentified", ()),
        warnings=result.warnings,
        checks=result.checks,
        assumptions=result.assumptions,
        panels=[
            Panel("Sample records", "The start of the data.", partial(record_panels.draw_records, result.run)),
            Panel(
                "Spectrum",
                "Of the first detector, with each component of the model.",
                lambda axes: trace_panels.draw_spectrum(spectrum(), None, axes),
            ),
            Panel(
                "Residual",
                "What the model leaves. A right one stays in the band 95 % of the time.",
                lambda axes: trace_panels.draw_residual(spectrum(), axes),
            ),
            *[
                Panel(
                    "Resonances",
                    "The spectrum around the modes.",
                    lambda axes: trace_panels.draw_spectrum(spectrum(), _span(result), axes),
                )
            ]
            * any(one.frequency.value for one in result.modes),
            *_motion_panels(result),
            Panel(
                "Predictor",
                "The weight that each past sample has in the prediction of the next.",
                result.filter._panels()[0].draw,
            ),
        ],
    )


def _units(result: TraceFindings) -> str:
    return style.frequency_units(result.filter._sampling.time_units)


def _headline(result: TraceFindings) -> str:
    names = [with_unit(one.frequency, _units(result)) if one.frequency.value else "overdamped" for one in result.modes]
    count = f"{len(names) or 'No'} mode{'s' * (len(names) > 1)}"
    return (
        f"{count}: {', '.join(names[:_MOST_NAMED])}{', …' * (len(names) > _MOST_NAMED)}"
        if names
        else f"{count} stands out."
    )


def _modes(result: TraceFindings) -> Table:
    if not result.modes:
        return Table("Modes", [("no mode stands out of the spectrum",)])
    several, units = any(one.detector for one in result.modes), _units(result)
    rows = [
        (
            f"mode {index}" + f" (channel {one.detector})" * several,
            with_unit(one.frequency, units)
            if one.frequency.error
            else "0 (overdamped)"
            if not one.frequency.value
            else written(one.frequency.value, units),
            with_unit(one.linewidth, units, "withheld"),
            str(one.conditional_variance or "withheld"),
        )
        for index, one in enumerate(result.modes, 1)
    ]
    return Table(
        "Modes",
        rows,
        ("", "frequency", "linewidth", f"conditional variance ({result.variance_units})"),
    )


def _physical(result: TraceFindings) -> list[Table]:
    modes, signal = result.modes, style.record_units(result.run.record)
    rows = []
    if any(not one.frequency.value and not math.isnan(one.linewidth.value) for one in modes):
        corners = (
            ""
            if one.frequency.value
            else with_unit(Estimate(one.linewidth.value / 2, one.linewidth.error / 2), _units(result))
            for one in modes
        )
        rows.append(("corner frequency", *corners))
    if any(one.correlation and abs(one.correlation.value) > 3 * one.correlation.error for one in modes):
        rows.append(("correlation of force and noise", *(str(one.correlation or "") for one in modes)))
    for key, (name, unit) in QUANTITIES.items():
        if any(key in one.physical and one.physical[key].error for one in modes):
            unit = unit.format(signal, time=result.filter._sampling.time_units)
            name, unit = (f"{name} ({unit})", "") if ":" in unit else (name, unit.replace("1/", "/ "))
            rows.append((name, *(with_unit(one.physical.get(key), unit) for one in modes)))
    return [Table("What follows", rows, ("", *(f"mode {k + 1}" for k in range(len(modes)))))] if rows else []


def _tones(result: TraceFindings) -> list[Table]:
    tones = result._found.tones
    rows = [
        (
            f"mains × {one.harmonic}" if one.harmonic else "tone" if one.steady else "wandering tone",
            with_unit(one.frequency, _units(result)),
            with_unit(one.amplitude, style.record_units(result.run.record)),
        )
        for one in tones
    ]
    header = ("", "frequency", "amplitude")
    if len(rows) <= _MOST_TONES:
        return [Table("Tones", rows, header)] if rows else []
    strongest = sorted(np.argsort([-one.amplitude.value for one in tones])[:_MOST_TONES])
    brief = [*(rows[k] for k in strongest), (f"and {len(rows) - _MOST_TONES} weaker", "", "")]
    return [Table("The strongest tones", brief, header), Table("All tones", rows, header, brief=False)]


def _noise(result: TraceFindings) -> Table:
    units, rows = _units(result), []
    labels = {"density": f"{{}} {_density_units(result)}", "exponent": "exponent {}", "order": "order {}"}
    labels |= {f"{name}_hz": f"{name} {{}}" for name in ("corner", "frequency", "linewidth")}
    for one in (one for one in noise_of(result._found.fit, result.filter.dt) if one["kind"] in _NAMES):
        told = [
            labels[key].replace("{}", with_unit(Estimate(**value), units * key.endswith("_hz")), 1)
            for key, value in one.items()
            if key in labels
        ]
        rows.append(
            (
                _NAMES[one["kind"]],
                ", ".join(told) or f"{one['knots']} knots" + ", from the shot noise" * one["measured"],
            )
        )
    low, high = result._found.fit.summary.angle[[0, -1]] * result._found.verdicts.hertz
    rows += [
        ("fitted band", f"{written(low, units)} to {written(high, units)}"),
        ("unexplained fraction", str(result.unexplained_fraction)),
    ]
    return Table("Noise and detector", rows)


def _labels(result: TraceFindings) -> list[Table]:
    rows = [
        (
            str(label),
            ", ".join(with_unit(mode.frequency, _units(result)) for mode in one.modes),
            str(one.conditional_variance or ""),
        )
        for label, one in result.by_label().items()
    ]
    return [Table("Each label", rows, ("label", "frequencies", "conditional variance"))] if rows else []


def _density_units(result: TraceFindings) -> str:
    signal = style.record_units(result.run.record)
    return f"{signal if len(signal) < 3 else f'({signal})'}² / {_units(result)}"


def _spectrum(result: TraceFindings) -> trace_panels.Spectrum:
    found, fit = result._found, result._found.fit
    summary, totals, counts = fit.summary, fit.found.totals, fit.summary.bins.counts
    size = 2 * result.filter.dt * fit.unit[0] ** 2
    components: dict[str, Array] = {}
    for part in fit.model.parts:
        if (power := summary.likelihood.terms(part).power) is not None:
            name = _NAMES[part.kind]
            if part in fit.modes:
                name = f"mode {fit.modes.index(part) + 1}" if len(fit.modes) <= _MOST_NAMED else "modes"
            components[name] = components.get(name, 0) + size * totals.gain * power[0, 0].real

    def binned(values: Array) -> Array:
        return np.add.reduceat(values, summary.starts) / counts

    return trace_panels.Spectrum(
        summary.bins.grid.angle * found.verdicts.hertz,
        size * binned(summary.power[0, 0].real if fit.model.frame.inputs else summary.raw[0, summary.kept]),
        size * totals.spectrum[0, 0].real,
        components,
        [one.value for one in result.tones],
        binned(mat.diagonal(fit.leftover.ratio).mean(0)),
        counts * summary.bins.segments * fit.model.frame.detectors,
        _units(result),
        _density_units(result),
    )


def _span(result: TraceFindings) -> tuple[float, float]:
    fit, hertz = result._found.fit, result._found.verdicts.hertz
    lines = [one for one in fit.modes if "frequency" in one.names]
    ends = np.array(
        [one["frequency"] + side * (24 * one.slow_rate + 20 * one.frame.spacing) for one in lines for side in (-1, 1)]
    )
    return tuple(np.clip([ends.min(), ends.max()], *fit.summary.angle[[0, -1]]) * hertz)


def _motion_panels(result: TraceFindings) -> list[Panel]:
    if not any(one.conditional_variance for one in result.modes):
        return []
    found, data = result._found, result._data
    index = max(
        range(len(result.modes)),
        key=lambda k: (result.modes[k].conditional_variance is not None, found.powers[found.fit.modes[k]][0]),
    )
    mode, part = result.modes[index], found.fit.modes[index]

    @cache
    def path() -> xr.Dataset:
        """From the middle of the first shot, for about ten times as long as the filter remembers."""
        length = min(data.samples, int(np.clip(2 * result._motion.memory, 200, 50_000)))
        start = (data.samples - length) // 2
        whole = result._motion.dataset(slice(0, 1), slice(start, start + length))
        return whole.isel(mode=index, shot=0).assign_attrs(paired=part.frame.paired)

    def phase_space(axes: "Axes") -> None:
        whole = (
            mode.variance
            and mode.variance.value * (float(found.advice.gain or 1) / result._motion.units(None)[0][2 * index]) ** 2
        )
        turns = 25 / abs(mode.frequency.value * data.sampling.dt) if mode.frequency.value else math.inf
        half = path().sizes["time"] // 2
        trace_panels.draw_phase_space(path().isel(time=slice(half, half + int(min(turns, half)))), whole or None, axes)

    caption = f"Mode {index + 1}, in a frame that turns with it: from the past, the future, and both with their error."
    panels = [Panel("Trajectory", caption, lambda axes: trace_panels.draw_estimates(path(), axes))]
    if mode.frequency.value or part.frame.paired:
        panels.append(
            Panel("Phase space", f"Mode {index + 1}. The ellipses reach one standard deviation.", phase_space)
        )
    return panels
