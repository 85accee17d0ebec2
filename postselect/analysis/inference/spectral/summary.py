"""One pass over the segments, which sums up what a model leaves of them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from postselect._typing import Array
from postselect.analysis.inference.spectral import matrices as mat
from postselect.analysis.inference.spectral.likelihood import Bins, Evaluation, Likelihood
from postselect.analysis.inference.spectral.model import Model, own_terms
from postselect.analysis.inference.spectral.parts import Grid, Part
from postselect.analysis.inference.spectral.segments import Segments
from postselect.analysis.inference.spectral.steady import Tone
from postselect.errors import InputError

Band = tuple[float, float]
#: The segments' powers are kept in up to so many groups, in the order of time.
GROUPS = 24
_LEAST_FREQUENCIES = 6


@dataclass(frozen=True, eq=False)
class Summary:
    """Its arrays hold the fitted frequencies only, unless they say otherwise.

    The model of the pass is taken off at every frequency, and put back as constant within each bin. The bins then
    serve for similar models, even beside a tone that is a million times the noise.
    """

    segments: Segments
    model: Model
    #: Which of the transform's frequencies are fitted, and where among those each bin starts.
    kept: Array
    starts: Array
    likelihood: Likelihood
    #: (source, source, frequency): the mean products of what is left of the record, and of the inputs.
    power: Array
    #: (detector, frequency): the periodogram of the record itself, at all frequencies.
    raw: Array
    #: (group, detector, detector, bin): the mean products of what is left in each group of segments, and its size.
    groups: Array
    sizes: Array
    #: (segment, detector, frequency): the transforms of what is left, for a pilot.
    left: Array | None

    @classmethod
    def of(cls, segments: Segments, model: Model, band: Band, others: Iterable[Part] = ()) -> Self:
        """The bins also resolve these `others`."""
        frame, count = segments.frame, segments.count
        kept = _kept(segments, model, band)
        index = segments.index[kept]
        features = [one for part in (*model.parts, *others) for one in part.features()]
        starts = _bin_starts(index, np.array([(0.0, 0.0), *features]) / frame.spacing, count)
        counts = np.diff(starts, append=len(index))
        centres = Grid(np.add.reduceat(index, starts) / counts * frame.spacing)
        for share in (0.97, 0.9, 0.5, 0.0):  # Finer bins may show a dip below 0 that the last ones missed.
            model = model if model.positive(centres) else model.less_skewed(share)
        restoring = 1.0 if segments.restoring is None else np.add.reduceat(segments.restoring[kept], starts) / counts
        reference = _Reference.of(segments, model, kept, starts, centres, restoring)
        work, groups = partial(reference.sums, segments.pilot is segments), min(GROUPS, count)
        rows, left, first = [], [], 0
        grouped = np.zeros((groups, frame.detectors, frame.detectors, len(starts)), complex)
        power = raw = scatter = np.zeros(())
        for found in segments.map(work):
            power, raw, scatter = power + found.power, raw + found.raw, scatter + found.scatter
            np.add.at(grouped, (first + np.arange(len(found.rows))) * groups // count, found.each)
            first += len(found.rows)
            rows.append(found.rows)
            left += [] if found.left is None else [found.left]
            rows = rows if sum(map(len, rows)) < 8 * found.rows[0].size else [_fewer(np.concatenate(rows))]
        scatter = mat.sandwich(reference.unmixing, np.where(counts > 1, scatter, 0))
        bins = Bins(centres, counts, count, _fewer(np.concatenate(rows)), scatter, restoring)
        sizes = np.bincount(np.arange(count) * groups // count)
        grouped /= sizes[:, None, None, None] * counts
        return cls(
            segments,
            model,
            kept,
            starts,
            Likelihood(bins),
            power / count,
            raw / count,
            grouped,
            sizes,
            np.concatenate(left) if left else None,
        )

    @property
    def bins(self) -> Bins:
        return self.likelihood.bins

    @cached_property
    def angle(self) -> Array:
        return self.segments.index[self.kept] * self.segments.frame.spacing

    @cached_property
    def _between(self) -> tuple[Array, Array]:
        centres = self.bins.grid.angle
        place = np.interp(self.angle, centres, np.arange(len(centres)))
        lower = np.minimum(place.astype(int), len(centres) - 2)
        return lower, place - lower

    def spread(self, binned: Array) -> Array:
        """From the bins' centres to every frequency."""
        lower, share = self._between
        return binned[..., lower] + share * np.diff(binned)[..., lower]

    def ratio(self, found: Evaluation) -> Array:
        """What is left, whitened by a model near that of the pass: the unit matrix at each frequency if it is right."""
        count = self.segments.frame.detectors
        whitened = mat.sandwich(self.spread(found.whitening), self.power[:count, :count])
        # Bins of one frequency lie where the model's free motions matter, and there the fit's own are taken off.
        single = self.bins.counts == 1
        whitened[..., self.starts[single]] = found.left[..., single]
        return whitened + np.repeat(found.leverage, self.bins.counts, -1)


def _kept(segments: Segments, model: Model, band: Band) -> Array:
    angle = segments.index * segments.frame.spacing
    kept = (angle >= band[0]) & (angle <= band[1]) & (angle != 0) & (2 * np.abs(segments.index) < segments.frame.length)
    for tone in model.of_kind(Tone):
        kept &= np.abs(angle - tone["frequency"]) >= tone.reach
    if kept.sum() < _LEAST_FREQUENCIES:
        raise InputError(f"The band holds only {kept.sum()} of the frequencies that a shot resolves. Widen it.")
    return np.flatnonzero(kept)


def _bin_starts(index: Array, features: Array, segments: int) -> Array:
    """A bin is a share of its distance from the nearest feature. That share is smaller where the data say more."""
    centres, halves = features.T[:, :, None]
    reach = np.geomspace(0.5, 2 * np.abs(index).max(), 40)
    points = np.unique(np.clip(np.append(centres + reach, centres - reach), index[0], index[-1] + 1))
    points = np.unique(np.concatenate([points, np.linspace(index[0], index[-1] + 1, 50)]))
    distance = np.hypot(points - centres, halves).min(0) + 0.1
    widths = np.clip(np.sqrt(0.3 / np.sqrt(segments * distance)), 0.02, 0.12) * distance
    density = 1 / np.clip(widths, 1, max(1, len(index) / 100))
    total = np.append(0, np.cumsum(np.diff(points) * (density[1:] + density[:-1]) / 2))
    edges = np.searchsorted(index, np.interp(np.arange(0, total[-1], 0.999), total, points) - 0.5)
    starts = np.union1d(edges, np.flatnonzero(np.diff(index, prepend=index[0] - 2) > 1))
    return starts[starts < len(index)]


def _levelling(model: Model, grid: Grid, centres: Grid, counts: Array) -> Array:
    """It divides out how the modes' response changes across each bin.

    A feedback loop makes the inputs' effect nearly cancel the noise's. Both must then be constant in a bin, or the
    bins would claim to know the linewidth far better than the record does.
    """
    factor, frame = np.ones(len(grid.angle), complex), model.frame
    for part in model.oscillators:
        system = part.system()
        reach = np.sqrt(np.trace(system.diffusion) / model.floor.covariance[part.reference, part.reference]) / 2
        poles = (
            np.linalg.eigvals(system.drift) if not frame.paired else np.array([1j * part["frequency"] - part.slow_rate])
        )
        for pole in poles:
            ends = np.expm1([pole, pole - min(reach, 1)])
            here, central = ((one.shifted - ends[0]) / (one.shifted - ends[1]) for one in (grid, centres))
            factor *= here / np.repeat(central, counts)
    return factor


def _fewer(rows: Array) -> Array:
    if len(rows) <= 2 * rows[0].size:
        return rows
    return mat.unflat(scipy.linalg.qr(mat.flat(rows), mode="r")[0][: 2 * rows[0].size], rows.shape[1:])


class _Sums(NamedTuple):
    power: Array
    raw: Array
    scatter: Array
    rows: Array
    each: Array
    left: Array | None


@dataclass(frozen=True, eq=False)
class _Reference:
    """The model of a pass, at every fitted frequency and at the bins' centres."""

    kept: Array | slice
    starts: Array
    counts: Array
    free: Array
    driven: Array | None
    central_free: Array
    #: From the bins' sums to the amplitudes of the free motions.
    estimating: Array
    #: It puts the inputs' effect back.
    unmixing: Array
    #: See `_levelling`. It is None without inputs.
    levelling: Array | None

    @classmethod
    def of(
        cls, segments: Segments, model: Model, kept: Array, starts: Array, centres: Grid, restoring: Array | float
    ) -> Self:
        frame, counts = segments.frame, np.diff(starts, append=len(kept))
        grid, totals = Grid(segments.index[kept] * frame.spacing), model.totals(centres)
        free, row, driven = np.empty((len(totals.free), frame.detectors, len(kept)), complex), 0, None
        for part in model.parts:
            terms = own_terms(part, grid) if frame.inputs else None
            if (own := part.free_motion(grid) if terms is None else terms.free) is not None:
                free[row : (row := row + len(own))] = own
            if terms is not None and terms.driven is not None:
                driven = terms.driven * model.lag(grid) + (0 if driven is None else driven)
        if segments.restoring is not None:
            free *= segments.restoring[kept]
        weights = mat.whitening(totals.spectrum) / np.sqrt(counts)
        shapes = mat.flat(mat.times(weights, np.add.reduceat(free, starts, -1))) if len(free) else mat.flat(totals.free)
        sizes = np.linalg.norm(shapes, axis=1, keepdims=True)
        estimating = mat.unflat(scipy.linalg.pinv(shapes / sizes, rtol=1e-11).T / sizes, totals.free.shape[1:])
        unmixing = np.eye(frame.detectors + frame.inputs, dtype=complex)[..., None] * np.ones(len(starts))
        if totals.driven is not None:
            unmixing[: frame.detectors, frame.detectors :] = totals.driven
        whole = kept[-1] - kept[0] == len(kept) - 1
        found = cls(
            kept,
            starts,
            counts,
            free,
            driven,
            totals.free * restoring,
            mat.flat(mat.times(mat.adjoint(weights), estimating)),
            unmixing,
            None if driven is None else _levelling(model, grid, centres, counts),
        )
        return replace(found, kept=slice(kept[0], kept[-1] + 1)) if whole else found

    def sums(self, keep: bool, transforms: Array) -> _Sums:
        count, root = self.free.shape[1], np.sqrt(self.counts)
        record = transforms[:, :count]
        raw, values = (record.real**2 + record.imag**2).sum(0), np.array(transforms[..., self.kept], order="C")
        left = values[:, :count]
        if self.driven is not None:
            left -= mat.times(self.driven, values[:, count:])
        amplitudes = mat.flat(np.add.reduceat(left, self.starts, -1)) @ self.estimating.T
        left -= mat.unflat(amplitudes @ mat.flat(self.free), left.shape[1:])
        level = values if self.levelling is None else np.concatenate([left * self.levelling, values[:, count:]], 1)
        means = np.add.reduceat(level, self.starts, -1) / root
        rows = mat.times(self.unmixing, means)
        rows[:, :count] += np.tensordot(amplitudes, self.central_free, 1) * root
        products = (left.real**2 + left.imag**2)[:, None] if count == 1 else left[:, :, None] * left[:, None].conj()
        power = products.sum(0) if count == values.shape[1] else mat.outer_sum(values)
        each = np.add.reduceat(products, self.starts, -1)
        binned = np.add.reduceat(power if level is values else mat.outer_sum(level), self.starts, -1)
        return _Sums(power, raw, binned - mat.outer_sum(means), rows, each, left if keep else None)
