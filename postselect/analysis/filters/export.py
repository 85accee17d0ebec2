"""A linear filter as FIR taps and as second-order sections, in floating and in fixed point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from postselect._checks import positive_number, whole_number
from postselect._resources import require_memory
from postselect._typing import Array, PathLike
from postselect.analysis.filters import export_files
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.labelled import LabelledFilter
from postselect.analysis.filters.linear import LinearFilter
from postselect.errors import InputError

_AXES = ("label", "outcome", "channel")
_FORMS = ("taps", "sos", "integer_taps", "integer_sos")
_MOST_PATHS = 64


@dataclass(frozen=True, eq=False)
class _Numbers:
    def to_dict(self) -> dict[str, Any]:
        values = {one.name: getattr(self, one.name) for one in fields(self)}
        return {name: one.tolist() if isinstance(one, np.ndarray) else one for name, one in values.items()}


@dataclass(frozen=True, eq=False)
class Export(_Numbers):
    """A linear filter in forms that other programs can run. Made by a result's `export`.

    A channel less its `level` is filtered from rest at the start of a shot. The estimate is the sum of all channels'
    outputs, plus `offset`. Logged inputs count as further channels.

    Attributes:
        target: What the filter estimates, as in `Filter`.
        dt: The sample interval, in the run's unit of time.
        level: Each channel's usual value, in the record's unit.
        offset: The estimate when all channels stay at their levels.
        bits: The width of the integers.
        axes: The leading axes of the taps, the sections and their scales: those of "label", "outcome" and "channel"
            of which there are several. `level` has only the channel's, and `offset` only the other two.
        labels: The labels along the first axis, if there is one.
        taps: For `scipy.signal.lfilter(taps, 1, ...)`: the latest sample's weight comes first.
        sos: Second-order sections (section, 6), for `scipy.signal.sosfilt`.
        integer_taps: `taps` over `tap_scale`, rounded to `bits` bits with their sign.
        integer_sos: Sections whose coefficients are these over 2 ** (`bits` − 2), and whose output is multiplied by
            `sos_gain`.
        loss: For "sos", "integer_taps" and "integer_sos", the share by which that form leaves more variance than `taps`
            do. It is measured on the run, and counts the rounding of coefficients, not of sums. None if it is unstable.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> result = ps.analyze(run, method="wiener")
    >>> int(abs(result.export(bits=8).integer_taps).max())
    127
    """

    target: str
    dt: float
    level: Any
    offset: Any
    taps: Array
    sos: Array
    bits: int
    integer_taps: Array
    tap_scale: Any
    integer_sos: Array
    sos_gain: Any
    loss: dict[str, float | None]
    axes: list[str] = field(default_factory=list)
    labels: list[float | str] = field(default_factory=list)

    def __repr__(self) -> str:
        loss = {name: "is unstable" if one is None else f"{100 * one:+.2g} %" for name, one in self.loss.items()}
        each = f", for each {' and '.join(self.axes)}" * bool(self.axes)
        return (
            f"{self.taps.shape[-1]} taps, or {self.sos.shape[-2]} section(s){each}. Change in the variance left: "
            f"sections {loss['sos']}; at {self.bits} bits, taps {loss['integer_taps']} and sections "
            f"{loss['integer_sos']}."
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the filter for another program.

        Args:
            path: A name that ends in .json or .npz for all forms, in .csv for the taps, or in .h for a C header with
                functions that apply the filter.
            overwrite: Whether an existing file at `path` may be replaced.

        Raises:
            InputError: If the name has another ending, or the file exists.
        """
        export_files.check_ending(path)
        export_files.write(self.to_dict(), path, overwrite)

    def weights(self, step: float, *, limit: float = 1.0) -> "IntegrationWeights":
        """The taps on a controller's own grid of times, in the order in which it meets the samples.

        A sample of the run is taken to be the mean of the controller's samples in its interval.

        Args:
            step: The time between the controller's samples, in the run's unit.
            limit: The size of the largest weight that it can hold.

        Returns:
            The `IntegrationWeights`.

        Raises:
            InputError: If `step` or `limit` is not positive, or the weights do not fit the memory.
        """
        step, limit, count = positive_number("step", step), positive_number("limit", limit), self.taps.shape[-1]
        size = math.ceil(count * self.dt / step - 1e-6)
        require_memory(100 * size * self.taps.size // count, f"{size} weights for each path", "Choose a longer step.")
        # The weight up to each lag is the same on both grids.
        sums = np.pad(np.cumsum(self.taps, -1), [(0, 0)] * (self.taps.ndim - 1) + [(1, 0)])
        lags = np.arange(size + 1) * step / self.dt
        values = np.diff(np.apply_along_axis(lambda row: np.interp(lags, np.arange(count + 1), row), -1, sums))[
            ..., ::-1
        ]
        most = 2 ** (self.bits - 1) - 1
        largest = np.abs(values).max() * np.ones(values.shape[:-1])
        integers = np.rint(values / largest[..., None] * most).astype(np.int64)
        kept = np.sum(values**2) * self.dt / step / np.sum(self.taps**2)
        scale = largest / limit if largest.ndim else float(largest / limit)
        return IntegrationWeights(
            step,
            limit,
            integers / most * limit,
            integers,
            scale,
            self.level,
            self.offset,
            max(0.0, float(1 - kept)),
            self.axes,
            self.labels,
        )


@dataclass(frozen=True, eq=False)
class IntegrationWeights(_Numbers):
    """Made by `Export.weights`. The estimate is `offset` + `scale` × Σ `values` × (sample − `level`).

    The sum runs over the record's last samples and over the channels. `axes`, `labels`, `level` and `offset` are the
    `Export`'s.

    Attributes:
        step: The time between two weights.
        limit: The size of the largest weight.
        values: The weights in the order of time, so the last one meets the record's end.
        integers: The same in the export's `bits` bits.
        scale: One for each path. All are equal, so that the instrument may add the channels.
        smoothing: The share of the filter's squared weights that the new grid averages away. It is 0 if `step` divides
            the run's sample interval.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> result = ps.analyze(run, method="wiener")
    >>> float(abs(result.export().weights(0.01, limit=0.5).values).max())
    0.5
    """

    step: float
    limit: float
    values: Array
    integers: Array
    scale: Any
    level: Any
    offset: Any
    smoothing: float
    axes: list[str]
    labels: list[float | str]

    def __repr__(self) -> str:
        return (
            f"{self.values.shape[-1]} integration weights {self.step:g} apart, within ±{self.limit:g}. Their grid "
            f"averages away {self.smoothing:.2%} of the filter."
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the weights for another program.

        Args:
            path: A name that ends in .json, .npz or .csv.
            overwrite: Whether an existing file at `path` may be replaced.

        Raises:
            InputError: If the name has another ending, or the file exists.
        """
        export_files.check_ending(path, weights=True)
        export_files.write(self.to_dict(), path, overwrite)


def check_bits(bits: int) -> int:
    if whole_number("bits", bits, least=4) > 32:
        raise InputError(f"bits must be from 4 to 32, got {bits}.")
    return int(bits)


def export(
    one: Filter,
    keys: Sequence[Array],
    traces: Array,
    targets: Array,
    bits: int,
    *,
    unexplained: Array | None = None,
    poles: Array | None = None,
) -> Export:
    """`targets` (shot, site, column) are the right outputs after the last samples of `traces` (shot, source, time).

    `keys` are the filter's own for these shots, which all have one setting. Where the targets are themselves
    estimates, `unexplained` holds the variance that each leaves. `poles` are some that the sections might have.
    """
    from postselect.analysis.filters.sections import Branch, branches_of  # SciPy's signal module is slow to load.

    sampling, setting, bits = one._sampling, int(keys[0][0]), check_bits(bits)
    members = [each for each in one._plain_filters() if isinstance(each, LinearFilter)]
    if len(members) < len(one._plain_filters()) or sampling.geometry.sites * sampling.sources > _MOST_PATHS:
        raise InputError(
            f"Only a linear filter can be exported, with up to {_MOST_PATHS} paths from a channel to an outcome. On a "
            "lattice, `taps` gives the weights."
        )
    scale, member_of, member = one._scale[setting], np.zeros(1, int), np.zeros(len(traces), int)
    labels, shifts = [], np.zeros((1, sampling.geometry.sites))
    if isinstance(one, LabelledFilter):
        labels, member_of, shifts = one._levels.values.tolist(), one._member_of, one._label_shift[:, setting]
        member, shifts = member_of[np.rint(keys[1]).astype(int)], scale * shifts + one._shift[setting]
        targets = targets - (one._levels.weights(keys[1]) @ shifts)[..., None]
        members = [each._rescaled(one._scale, 0 * one._shift) for each in members]
    level = np.broadcast_to(members[0]._level, sampling.sources)
    members = [each._with_level(members[0]._level) for each in members]

    paths: list[list[list[Branch]]] = []
    squares = dict.fromkeys(_FORMS, 0.0)
    for index, each in enumerate(members):
        own = member == index if np.any(member == index) else slice(None)
        paths.append([])
        for site in range(sampling.geometry.sites):
            taps, given = np.zeros((sampling.sources, one.samples)), each.taps(site)[setting]
            taps[given.source.values, : each.samples] = given.values
            wanted = targets[own, site] - each._shift[setting, site]
            more = 0.0 if unexplained is None else float(unexplained[site])
            paths[-1].append(branches_of(taps, traces[own] - level[:, None], wanted, bits, more, poles))
            for form in _FORMS:
                left = wanted - sum(path.outputs[form] for path in paths[-1][-1])
                squares[form] += (float(np.sum(left**2)) + more * left.size) * np.any(member == index)
    if not any(path.taps.any() for rows in paths for row in rows for path in row):
        raise InputError("The filter is 0, since the record predicts nothing, so there is nothing to export.")

    sections = max(len(path.sos) for rows in paths for row in rows for path in row)
    shape = (len(member_of), sampling.geometry.sites, sampling.sources)

    def squeezed(values: Array, sizes: Sequence[int]) -> Any:
        kept = values.reshape([size for size in sizes if size > 1] + list(values.shape[len(sizes) :]))
        return kept if kept.ndim else kept.item()

    numbers = [[[path.numbers(sections) for path in row] for row in rows] for rows in paths]
    arrays = {
        name: squeezed(np.array([[[path[name] for path in row] for row in numbers[k]] for k in member_of]), shape)
        for name in numbers[0][0][0]
    }
    losses = {form: float(squares[form] / squares["taps"] - 1) for form in _FORMS[1:]}
    return Export(
        one.target,
        one.dt,
        level=squeezed(np.array(level), shape[2:]),
        offset=squeezed(np.array([members[k]._shift[setting] for k in member_of]) + shifts, shape[:2]),
        bits=bits,
        loss={form: loss if math.isfinite(loss) else None for form, loss in losses.items()},
        axes=[name for name, size in zip(_AXES, shape, strict=True) if size > 1],
        labels=labels,
        **arrays,
    )
