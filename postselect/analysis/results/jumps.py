"""The result of fitting a record that jumps between levels."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from postselect._checks import whole_number
from postselect._resources import require_memory
from postselect.analysis.checks.jumps import MOST_LEVELS, of_the_chain, spikes
from postselect.analysis.core.check import caveat
from postselect.analysis.core.data import Chosen, chosen_shots
from postselect.analysis.display import style
from postselect.analysis.display.content import Content, Panel, Table
from postselect.analysis.display.discrete_panels import timed
from postselect.analysis.display.quantities import origin, provenance, with_unit
from postselect.analysis.estimators.jumps import Jump, Level, Summary
from postselect.analysis.inference.jumps import fit
from postselect.analysis.inference.jumps.spikes import Range
from postselect.analysis.results.base import Judged, Presentable
from postselect.errors import InputError
from postselect.records import schema
from postselect.records.chunks import load_chunk, records_of
from postselect.records.sampling import Sampling, describe_run

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CHANNELS, _LEAST_SAMPLES = 4, 200
_MOST_READ, _MOST_STORED, _MOST_DRAWN = 2**23, 2**20, 3000
_ASSUMPTIONS = (
    "The chance of a jump depends on the present level alone.",
    "The noise is independent of the jumps, and between shots.",
    "Levels that give the same signal count as one, and so does a visit too short to show.",
)


class JumpResult(Judged, Presentable):
    """A hidden Markov model of a record. Made by `analyze` with `levels`.

    Attributes:
        run: The run that was analysed.
        samples: How many of its samples were fitted.
        levels: A `Level` for each, by rising signal.
        jumps: A `Jump` from each level to each other.
        checks: The tests of what the numbers rest on.
        assumptions: What they rest on that the data cannot test.
        warnings: What reading the run assumed, and the messages of the checks that give reason for doubt.

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> level = np.cumsum(rng.random(5000) < 0.02) % 2
    >>> result = ps.analyze(ps.make_run(level + rng.normal(0, 0.3, 5000), dt=1e-6), levels=2)
    >>> round(result.jumps[0].probability.value, 2)
    0.02
    """

    def __init__(self, run: xr.Dataset, levels: int, *, keep_glitches: bool = False) -> None:
        count, sampling = whole_number("levels", levels, least=2, most=MOST_LEVELS), Sampling.of(run)
        shots, channels, samples = records_of(run).shape
        if channels > _MOST_CHANNELS or shots * samples < _LEAST_SAMPLES or samples < 3 or "length" in run:
            raise InputError(
                f"Levels are fitted to up to {_MOST_CHANNELS} channels, with {_LEAST_SAMPLES} samples in all and the "
                f"same 3 or more in each shot. These are {describe_run(run)}."
            )
        record = load_chunk([records_of(run)[: max(1, _MOST_READ // samples), :, :_MOST_READ]], 0)
        usual = Range.of(record)
        glitches = spikes(usual.outside(record), run.time[: record.shape[2]].values, kept=keep_glitches)
        self._range = Range.of_instruments(channels) if keep_glitches else usual
        scaling = fit.scaling_for(record := self._range.bridged(record))
        pilot = fit.fit_levels(scaled := scaling(record), count)
        self._summary = Summary(
            fit.on_all(pilot, scaled), scaling, None if sampling.time_units == schema.SAMPLES else sampling.dt
        )
        self.run, self._sampling = run, sampling
        self.samples: int = self._summary.fitted.chain.record[:, 0].size
        self.levels: list[Level] = self._summary.levels
        self.jumps: list[Jump] = self._summary.jumps
        checks = [*of_the_chain(self._summary, pilot, scaled), glitches]
        if self.samples < shots * samples:
            checks.append(
                caveat("samples", f"Only the first {self.samples} samples were fitted. Analyse the others apart.")
            )
        if "label" in run or sampling.inputs:
            checks.append(
                caveat("labels", "The levels were fitted to all shots alike, whatever their labels and inputs.")
            )
        self._judge(checks, _ASSUMPTIONS, schema.run_warnings(run))

    def path(self, start: float | None = None, stop: float | None = None, *, shots: Chosen = None) -> xr.Dataset:
        """The hidden level of each sample.

        Args:
            start: The first time, in the run's unit.
            stop: The time before which it ends.
            shots: One shot's number, a list of them or a slice. The default is all.

        Returns:
            The `probability` (estimate, shot, time, level) of each level, and the `likeliest` level. The "filtered"
            estimate knows the samples from `start` up to that one, and the "smoothed" one all of them.

        Raises:
            InputError: If a shot does not exist, or if too few or too many samples lie between those times.
        """
        first, dt, count = float(self.run.time[0]), self._sampling.dt, self.run.sizes["time"]
        low, high = (
            int(np.clip(np.ceil((one - first) / dt - 1e-6), 0, count)) if one is not None else end
            for one, end in ((start, 0), (stop, count))
        )
        wanted = chosen_shots(shots, self.run.sizes["shot"])
        part = self.run.isel(shot=wanted, time=slice(low, high))
        if part.sizes["time"] <= self._summary.fitted.chain.order or not part.sizes["shot"]:
            raise InputError(f"Too few samples lie between {start!r} and {stop!r} in those shots.")
        require_memory(
            24 * part.record.size * len(self._summary.fitted.chain.states), "The path", "Give start and stop."
        )
        chances = self._summary.path(self._range.bridged(load_chunk([part.record.variable], 0)))
        dims, coords = (
            ("estimate", "shot", "time"),
            {"estimate": ["filtered", "smoothed"], "shot": wanted, "time": part.time, "level": range(len(self.levels))},
        )
        return xr.Dataset(
            {"probability": ((*dims, "level"), chances), "likeliest": (dims, chances.argmax(-1).astype(np.int8))},
            coords,
        )

    def _first_path(self, samples: int) -> xr.Dataset:
        return self.path(
            stop=float(self.run.time[0]) + samples * self._sampling.dt,
            shots=slice(max(1, samples // self.run.sizes["time"])),
        )

    def _numbers(self) -> dict[str, Any]:
        return {
            "levels": [one.to_dict() for one in self.levels],
            "jumps": [one.to_dict() for one in self.jumps],
            "noise_memory": self._summary.fitted.chain.order,
        }

    def to_dict(self) -> dict[str, Any]:
        return {"shots": self.run.sizes["shot"], "samples": self.samples, **self._numbers(), **self._verdicts()}

    def _arrays(self) -> xr.Dataset:
        return self._first_path(_MOST_STORED)

    def _tables(self) -> list[Table]:
        units = {"s": "1/s"}.get(self._sampling.time_units, f"1/{self._sampling.time_units}")
        timed_ = any(one.rate for one in self.jumps)
        jumps = [
            (f"{one.start} to {one.end}", *[str(one.rate or "none")] * timed_, str(one.probability), f"{one.count:.0f}")
            for one in self.jumps
        ]
        unit = style.record_units(self.run.record)
        levels = [
            (
                str(index),
                *(", ".join(with_unit(part, unit) for part in each) for each in (one.signal, one.noise)),
                f"{one.occupation:.1%}",
                str(one.readout_error),
            )
            for index, one in enumerate(self.levels)
        ]
        return [
            Table("The jumps", jumps, ("jump", *[f"rate ({units})"] * timed_, "chance a sample", "count")),
            Table("The levels", levels, ("level", "signal", "noise a sample", "occupation", "readout error")),
        ]

    def _panels(self) -> list[Panel]:
        return [
            Panel("Record and path", "The first samples, and the signal of the likeliest level.", self._draw_path),
            Panel(
                "Chance of the top level",
                "Filtered knows the record so far, and smoothed all of it.",
                self._draw_chances,
            ),
            Panel(
                "Samples by level",
                "Each sample is shared among the levels by its smoothed chances.",
                self._draw_histograms,
            ),
        ]

    def _content(self) -> Content:
        order = self._summary.fitted.chain.order
        return Content(
            title="Jumps",
            origin=origin(self.run),
            subtitle=f"{describe_run(self.run, as_channels=True)}; {len(self.levels)} levels",
            tables=[*self._tables(), *provenance(self.run)],
            remarks=[
                "Errors are one standard deviation. A readout error is the chance that one sample alone points to "
                "another level."
            ],
            checks=self.checks,
            assumptions=self.assumptions,
            notes=[f"The noise remembers {order} sample(s)."] * bool(order),
            warnings=self.warnings,
            panels=self._panels(),
        )

    @property
    def _channel(self) -> int:
        return int(
            np.argmax(
                [
                    abs(a.value - b.value) / (c.value + 1e-300)
                    for a, b, c in zip(self.levels[0].signal, self.levels[-1].signal, self.levels[0].noise, strict=True)
                ]
            )
        )

    def _shown(self, axes: "Axes") -> tuple[Any, xr.Dataset]:
        """A stretch of about a dozen jumps. Short shots follow one another in it."""
        count = int(np.clip(12 * self.samples / (sum(one.count for one in self.jumps) + 1), 100, _MOST_DRAWN))
        path = self._first_path(max(count, 100))
        if path.sizes["shot"] == 1:
            return timed(axes, path.time.values, self._sampling.time_units), path
        axes.set_xlabel(f"sample, in shots of {path.sizes['time']}")
        return np.arange(path.sizes["shot"] * path.sizes["time"]), path

    def _samples_of(self, path: xr.Dataset) -> Any:
        record = self.run.record[: path.sizes["shot"], :, : path.sizes["time"]].values
        return self._range.bridged(record)[:, self._channel].ravel()

    def _draw_path(self, axes: "Axes") -> None:
        (times, path), signals = self._shown(axes), np.array([one.signal[self._channel].value for one in self.levels])
        axes.plot(times, self._samples_of(path), color=style.SKY, linewidth=0.5, label="record")
        axes.step(
            times,
            signals[path.likeliest.values[1].ravel()],
            where="mid",
            color=style.RED,
            linewidth=1.2,
            label="smoothed path",
        )
        axes.set_ylabel(style.label("record", style.record_units(self.run.record)))
        axes.margins(y=0.18)
        axes.legend(ncols=2, loc="upper center")

    def _draw_chances(self, axes: "Axes") -> None:
        times, path = self._shown(axes)
        for one, colour, width in zip(path.probability[..., -1], (style.SKY, style.RED), (0.7, 1.2), strict=True):
            axes.plot(times, one.values.ravel(), color=colour, linewidth=width, label=str(one.estimate.values))
        axes.set(ylabel=f"chance of level {len(self.levels) - 1}", ylim=(-0.03, 1.2))
        axes.legend(ncols=2, loc="upper center")

    def _draw_histograms(self, axes: "Axes") -> None:
        samples = self._samples_of(path := self._first_path(200_000))
        edges = np.histogram_bin_edges(
            samples, 60 if self._summary.scaling.values is None else 4 * len(self._summary.scaling.values)
        )
        for level, (weights, colour) in enumerate(
            zip(path.probability.values[1].reshape(len(samples), -1).T, style.COLOURS, strict=False)
        ):
            axes.stairs(np.histogram(samples, edges, weights=weights)[0], edges, color=colour, label=f"level {level}")
        axes.set(
            xlabel=style.label("record", style.record_units(self.run.record)),
            ylabel="samples",
            yscale="log",
            ylim=(0.5, None),
        )
        axes.legend()
