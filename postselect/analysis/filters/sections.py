"""The branch of a linear filter from one channel to one outcome, as second-order sections and as integers."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal

from postselect._typing import Array

_MOST_SECTIONS = 12
#: Sections are added until they leave no more than this share of extra variance.
_GOOD_ENOUGH = 2e-3
_PASS_THROUGH = np.array([[1.0, 0, 0, 1, 0, 0]])


@dataclass(frozen=True, eq=False)
class Branch:
    taps: Array
    sos: Array
    bits: int
    #: The channel less its level (shot, time), and how many of the last outputs count.
    signal: Array
    columns: int

    def numbers(self, sections: int) -> dict[str, Any]:
        """As an export holds them, filled up to so many sections."""
        sos = np.vstack([self.sos, _PASS_THROUGH.repeat(sections - len(self.sos), 0)])
        tap_scale = float(np.abs(self.taps).max() or 1) / (2 ** (self.bits - 1) - 1)
        sizes, unit = np.abs(sos[:, :3]).max(1), 2 ** (self.bits - 2)
        scaled = np.hstack([sos[:, :3] / sizes[:, None], sos[:, 3:]])
        return {
            "taps": self.taps,
            "sos": sos,
            "integer_taps": np.rint(self.taps / tap_scale).astype(np.int64),
            "tap_scale": tap_scale,
            "integer_sos": np.clip(np.rint(scaled * unit), -2 * unit, 2 * unit - 1).astype(np.int64),
            "sos_gain": float(sizes.prod()),
        }

    @cached_property
    def outputs(self) -> dict[str, Array]:
        """Of each form, shaped (shot, column)."""
        own, last = self.numbers(len(self.sos)), np.s_[:, -self.columns :]
        return {
            "taps": _by_taps(self.taps, self.signal)[last],
            "sos": _by_sections(self.sos, self.signal)[last],
            "integer_taps": _by_taps(own["integer_taps"] * own["tap_scale"], self.signal)[last],
            "integer_sos": own["sos_gain"] * _by_sections(own["integer_sos"] / 2 ** (self.bits - 2), self.signal)[last],
        }


def branches_of(
    taps: Array, signals: Array, targets: Array, bits: int, unexplained: float, poles: Array | None
) -> list[Branch]:
    """For taps (source, lag) whose summed outputs for `signals` (shot, source, time) estimate `targets`."""
    last = np.s_[:, -targets.shape[1] :]
    exact = [_by_taps(row, signals[:, index])[last] for index, row in enumerate(taps)]
    left = targets - sum(exact)

    def branch(row: Array, signal: Array, wanted: Array) -> Branch:
        def loss(sos: Array) -> float:
            more = (np.mean((left + wanted - _by_sections(sos, signal)[last]) ** 2) + unexplained) / (
                np.mean(left**2) + unexplained
            ) - 1
            return len(taps) * float(more)

        def through(pole: complex) -> Array:
            return scipy.signal.lfilter([0, 1], [1, -pole], signal)[last]

        return Branch(row, _sections(row, through, signal[last], wanted, loss, poles), bits, signal, targets.shape[1])

    return list(map(branch, taps, signals.swapaxes(0, 1), exact))


def _by_taps(taps: Array, signal: Array) -> Array:
    return scipy.signal.oaconvolve(signal, taps[None], axes=1)[:, : signal.shape[1]]


def _by_sections(sos: Array, signal: Array) -> Array:
    """NaN if they are unstable."""
    stable = all(np.abs(np.roots(section[3:])).max(initial=0) < 1 for section in sos)
    return scipy.signal.sosfilt(sos, signal) if stable else np.full(signal.shape, np.nan)


def _sections(
    taps: Array,
    through: Callable[[complex], Array],
    latest: Array,
    wanted: Array,
    loss: Callable[[Array], float],
    known: Array | None,
) -> Array:
    """The poles come from the taps' Hankel matrix or are `known`, and their weights from the records."""
    best, least = np.array([[taps[0] or 1e-300, 0, 0, 1, 0, 0]]), math.inf
    if not taps[1:].any():
        return best
    for poles in itertools.chain(_hankel_poles(taps), [] if known is None else [known[np.abs(known) > 1e-6]]):
        upper = poles[poles.imag >= 0]
        columns = [part for pole in upper for one in [through(pole)] for part in (one.real, one.imag)]
        weights = np.linalg.lstsq(
            np.stack([latest, *columns], -1).reshape(latest.size, -1), wanted.ravel(), rcond=1e-9
        )[0]
        residues = (weights[1::2] - 1j * weights[2::2]) / np.where(upper.imag > 0, 2, 1)
        poles, residues = (np.append(one, one[upper.imag > 0].conj()) for one in (upper, residues))
        if not weights[0]:
            continue
        zeros = np.linalg.eigvals(np.diag(poles) - residues / weights[0])
        zeros = np.where(np.abs(zeros.imag) < 1e-7 * np.abs(zeros), zeros.real, zeros)
        zeros = np.concatenate([zeros[zeros.imag >= 0], zeros[zeros.imag > 0].conj()])
        if len(zeros) == len(poles) and (found := loss(sos := scipy.signal.zpk2sos(zeros, poles, weights[0]))) < least:
            best, least = sos, found
        if least < _GOOD_ENOUGH:
            break
    return best


def _hankel_poles(taps: Array) -> Iterator[Array]:
    """Sets of rising size."""
    padded = np.pad(taps[1:1024], (0, 4 * _MOST_SECTIONS))
    # Without the zeros beyond the last tap a damped oscillation is exact; with them all poles are stable.
    matrices, middle = [scipy.linalg.hankel(padded)], min(len(taps) // 2, 1024)
    matrices += [scipy.linalg.hankel(taps[1 : middle + 1], taps[middle : middle + 1024])] * (len(taps) > 8)
    bases = [np.linalg.svd(matrix, full_matrices=False)[0] for matrix in matrices]
    for order, basis in itertools.product(range(2, 2 * _MOST_SECTIONS + 1, 2), bases):
        if order < len(basis) and order <= basis.shape[1]:
            poles = np.linalg.eigvals(np.linalg.lstsq(basis[:-1, :order], basis[1:, :order])[0]).astype(complex)
            yield np.where(np.abs(poles) < 1, poles, 0.999 / poles.conj())
