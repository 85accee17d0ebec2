"""The check for glitches: in records, whose shots are left out, and in outcomes, for which no shot ever is."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.checks.screen import Screen, tail_limit
from postselect.analysis.core.blocks import LEAST_SHOTS
from postselect.analysis.core.check import FALSE_ALARM, Check
from postselect.analysis.core.data import Data, Shots
from postselect.analysis.core.passes import map_chunks
from postselect.analysis.estimators.residuals import Residuals
from postselect.records.chunks import some_records, spread_shots

NAME = "glitches"
_PILOT_SAMPLES, _MOST_IN_A_PILOT = 1_000_000, 30_000_000
#: So many first samples are searched for small glitches. If they hold none, the rest can hold so few that only large
#: ones matter, and those are found far more quickly.
_THOROUGH_SAMPLES = 12_000_000
#: Beyond this share of the shots, what looks like glitches is the nature of the record.
_MOST_LEFT_OUT = 0.2


@dataclass(frozen=True, eq=False)
class Screening:
    """A screen for each level of the label that has enough shots."""

    screens: Mapping[int, Screen]
    channels: int

    @classmethod
    def learn(cls, data: Data) -> Self:
        size, screens = data.sampling.sources * data.samples, {}
        counts = np.bincount(data.level) if data.levels else np.array([data.shots])
        wanted = max(40, min(5000, _PILOT_SAMPLES // size // len(counts)))
        screenable = "record" in data.run and "length" not in data.run and 40 * size < _MOST_IN_A_PILOT
        for level in np.flatnonzero(counts >= LEAST_SHOTS) if screenable else ():
            shots = spread_shots(counts[level], wanted)
            pilot = some_records(data.run, np.flatnonzero(data.level == level)[shots] if data.levels else shots)
            jumps = isinstance(data, Shots) and data.discrete
            screens[int(level)] = Screen.learn(pilot[:, : data.sampling.channels], data.shots, jumps=jumps)
        return cls(screens, data.sampling.channels)

    def flags(self, thorough: bool, record: Array, level: Array) -> Array:
        found = np.zeros(len(record), bool)
        for index in self.screens.keys() & set(np.unique(level).tolist()):
            own = slice(None) if level[0] == level.min() == level.max() else level == index
            found[own] = self.screens[index].flags(record[own, : self.channels], thorough=thorough)
        return found

    def search(self, data: Data, shots: Array) -> Array:
        """For each of these rising shots, whether it holds a glitch."""
        found, count = np.zeros(len(shots), bool), max(1, _THOROUGH_SAMPLES // (data.sampling.sources * data.samples))
        for part in (np.s_[:count], np.s_[count:]) if self.screens else ():
            if len(own := shots[part]):
                run = data.run.isel(shot=slice(own[0], own[-1] + 1) if np.ptp(own) < len(own) else own)
                work = partial(self.flags, part.start is None or bool(found.any()))
                found[part] = np.concatenate([flags for _, flags in map_chunks(run, work, data.level[own])])
        return found


def may_leave_out(flagged: Array, data: Data) -> bool:
    if flagged.mean() > _MOST_LEFT_OUT:
        return False
    return (
        not isinstance(data, Shots)
        or np.bincount(data.setting[~flagged], minlength=len(data.angles)).min() >= LEAST_SHOTS
    )


def in_records(data: Data, flagged: Array, left_out: bool, heaviness: float = 0.0) -> Check:
    count, shots = int(flagged.sum()), data.numbers(np.flatnonzero(flagged)[:5]).tolist()
    if count:
        listed = ", ".join(map(str, shots)) + ", …" * (count > len(shots))
        fairly = ", whatever their outcomes" * isinstance(data, Shots)
        done = (
            f"They were left out{fairly}; --keep-glitches keeps them, as it should if they are signal."
            if left_out
            else "They were kept, and may raise the conditional variance."
        )
        message = f"{count} of {data.shots} shots hold a glitch in their record (shots {listed})."
        message = f"{message} {done} Look for interference."
        return Check(NAME, False, message, count, 1)
    if heaviness > 1.5:
        message = (
            "Many shots hold spikes or steps far above the noise, too many to leave out. If they are no signal, they "
            "raise the conditional variance; look for interference."
        )
        return Check(NAME, False, message, heaviness, 1.5)
    return Check(NAME, True, "No shot holds a glitch.", 0, 1)


def in_rare_labels(data: Shots, screening: Screening) -> list[Check]:
    """For the shots of labels that have too few for a screen of their own."""
    rare = np.flatnonzero(~np.isin(data.level, list(screening.screens))) if screening.screens else np.arange(0)
    if not rare.size:
        return []
    rare = rare[spread_shots(len(rare), max(1, _THOROUGH_SAMPLES // (data.sampling.sources * data.samples)))]
    record = some_records(data.run, rare)[:, : screening.channels]
    found = in_pieces(record, np.arange(screening.channels), data.run.time.values)
    if found.passed:
        return []
    return [
        replace(found, message=f"Some labels have under {LEAST_SHOTS} shots, and were searched apart. {found.message}")
    ]


def in_pieces(record: Array, channels: Array, times: Array) -> Check:
    """For too few shots to compare: pieces of the records (shot, channel, time) are compared with each other."""
    shots, count, samples = record.shape
    across = count * shots >= 2 * LEAST_SHOTS and samples < 2048
    length = samples if across else int(np.clip(shots * samples // (2 * LEAST_SHOTS), 1, min(256, samples)))
    if length < 4:
        return Check(NAME, None, "There are too few samples to look for glitches.")
    spare = samples % length
    pieces = record[..., spare:].reshape(shots, count, -1, length).swapaxes(1, 2).reshape(-1, count, length)
    # A piece's own level may be signal, which its first samples cannot be told from.
    pieces = np.diff(pieces.reshape(-1, 1, length) if across else pieces)
    pilot = pieces[spread_shots(len(pieces), max(60, _PILOT_SAMPLES // pieces[0].size))]
    found = np.flatnonzero(Screen.learn(pilot, len(pieces)).flags(pieces, thorough=True))
    if not found.size:
        return Check(NAME, True, "The record holds no glitch.", 0, 1)
    start = spare + length * (found[0] % (samples // length))
    place = f"site {channels[found[0] % count]}" if across else f"the time {times[start]:.6g}"
    message = (
        f"The record holds {len(found)} glitch(es), the first near {place}. There are too few shots to leave any out, "
        "so the results may be off. Cut them away, or cut the trace into shots with --shot-length."
    )
    return Check(NAME, False, message, len(found), 1)


def in_outcomes(residuals: Residuals) -> list[Check]:
    data = residuals.data
    if data.discrete:
        return []
    sizes = np.abs(sizes := residuals.held_out, out=sizes)
    if len(sizes) >= LEAST_SHOTS and sizes.shape[1] > 1 and not data.sampling.geometry.periodic:
        sizes /= np.quantile(sizes[:: max(1, len(sizes) // 1000)], 0.8, axis=0) + 1e-300
    if data.levels:  # A swept setting may change the variance.
        level = data.level[residuals.shots]
        for index in np.flatnonzero(np.bincount(level) >= LEAST_SHOTS):
            sizes[level == index] *= np.quantile(sizes[:: max(1, len(sizes) // 20_000)], 0.8) / (
                np.quantile(sizes[level == index], 0.8) + 1e-300
            )
    usual = sizes.ravel()[:: max(1, sizes.size // 200_000)]
    normal = (
        np.quantile(usual, 0.8)
        / scipy.special.ndtri(0.9)
        * -scipy.special.stdtrit(usual.size / 3, FALSE_ALARM / 4 / sizes.size)
    )
    limit = max(normal, tail_limit(usual, sizes.size, (0.8, 0.98 if usual.size > 2000 else 0.95)))
    shots, sites = np.divmod(np.flatnonzero(sizes > limit), sizes.shape[1])
    share = float(np.sum(sizes[shots, sites] ** 2) / (np.vdot(sizes, sizes) + 1e-300))
    # Less than half of the variance's own error does no harm.
    if share < (harm := math.sqrt(0.5 / sizes.size)):
        return [Check(NAME, True, "No shot holds a glitch.", 0, 1)]
    numbers = data.numbers(residuals.shots[np.unique(shots)])
    listed = ", ".join(map(str, numbers[:5])) + ", …" * (len(numbers) > 5)
    who = f"Shot {listed} alone makes" if len(numbers) == 1 else f"{len(numbers)} shots ({listed}) make"
    message = (
        f"{who} up {share:.{int(share < 0.1)}%} of the residual variance of {residuals.name}. No shot is left out "
        "for its outcome, since that would bias the variance. Look for a glitch in the final measurement, or a rare "
        "jump of the system."
    )
    return [Check(NAME, False, message, share, harm)]
