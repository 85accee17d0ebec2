"""A linear filter as FIR taps and as second-order sections, in floating and in fixed point."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal

from postselect._checks import whole_number
from postselect._typing import Array, PathLike
from postselect.analysis.filters.base import Filter
from postselect.analysis.filters.linear import LinearFilter
from postselect.errors import InputError
from postselect.records.files import atomic_write

_MOST_SECTIONS = 12
#: Sections are added until they leave no more than this share of extra variance.
_GOOD_ENOUGH = 2e-3
ENDINGS = (".json", ".npz")


@dataclass(frozen=True, eq=False)
class Export:
    """Made by a result's `export`.

    The input is the record less `level`, from rest at the start of a shot. The estimate is the output plus `offset`.

    Attributes:
        taps: For `scipy.signal.lfilter(taps, 1, ...)`: the latest sample's weight comes first.
        sos: For `scipy.signal.sosfilt`.
        integer_taps: `taps` over `tap_scale`, rounded to `bits` bits with their sign.
        integer_sos: Sections whose coefficients are these over 2 ** (`bits` − 2), and whose output is multiplied by
            `sos_gain`.
        loss: For "sos", "integer_taps" and "integer_sos", the share by which that form leaves more variance than `taps`
            do. It is measured on the run, and counts the rounding of coefficients, not of sums. None if it is unstable.
    """

    target: str
    dt: float
    level: float
    offset: float
    taps: Array
    sos: Array
    bits: int
    integer_taps: Array
    tap_scale: float
    integer_sos: Array
    sos_gain: float
    loss: dict[str, float | None]

    def to_dict(self) -> dict[str, Any]:
        values = {one.name: getattr(self, one.name) for one in fields(self)}
        return {name: one.tolist() if isinstance(one, np.ndarray) else one for name, one in values.items()}

    def __repr__(self) -> str:
        loss = {name: "is unstable" if one is None else f"{100 * one:+.2g} %" for name, one in self.loss.items()}
        return (
            f"{len(self.taps)} taps, or {len(self.sos)} section(s). Change in the variance left: sections "
            f"{loss['sos']}; "
            f"at {self.bits} bits, taps {loss['integer_taps']} and sections {loss['integer_sos']}."
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write .json or .npz, by the name's ending."""
        check_ending(path)
        content = self.to_dict()
        with atomic_write(path, overwrite=overwrite) as scratch, scratch.open("wb") as stream:
            if Path(path).suffix.lower() == ".json":
                stream.write(json.dumps(content).encode())
            else:
                losses: dict[str, Any] = {
                    f"loss_{name}": math.nan if one is None else one for name, one in content.pop("loss").items()
                }
                np.savez(stream, **content, **losses)


def check_ending(path: PathLike) -> None:
    if Path(path).suffix.lower() not in ENDINGS:
        raise InputError(f"An export's name must end in {' or '.join(ENDINGS)}, got {path}.")


def check_bits(bits: int) -> int:
    if whole_number("bits", bits, least=4) > 32:
        raise InputError(f"bits must be from 4 to 32, got {bits}.")
    return int(bits)


def export(one: Filter, setting: int, traces: Array, targets: Array, bits: int) -> Export:
    """`targets` (shot, column) are what the outputs after the last samples of `traces` (shot, time) should be."""
    if not isinstance(one, LinearFilter) or one._sampling.geometry.sites > 1:
        raise InputError("Only the linear filter of one site can be exported. On a lattice, `taps` gives the weights.")
    bits, taps = check_bits(bits), one.taps().values[setting, 0]
    if not taps.any():
        raise InputError("The filter is 0, since the record predicts nothing, so there is nothing to export.")
    inputs, last = traces - one._level, np.s_[:, -targets.shape[1] :]

    def by_taps(values: Array) -> Array:
        return scipy.signal.oaconvolve(inputs, values[None], axes=1)[:, : inputs.shape[1]][last]

    wanted = by_taps(taps)

    def loss(outputs: Array) -> float | None:
        found = float(np.mean((targets - offset - outputs) ** 2) / np.mean((targets - offset - wanted) ** 2) - 1)
        return found if math.isfinite(found) else None

    def sos_loss(sos: Array) -> float | None:
        stable = all(np.abs(np.roots(section[3:])).max(initial=0) < 1 for section in sos)
        return loss(scipy.signal.sosfilt(sos, inputs)[last]) if stable else None

    offset = float(one._shift[setting, 0])
    sos = _sections(
        taps, lambda pole: scipy.signal.lfilter([0, 1], [1, -pole], inputs)[last], inputs[last], wanted, sos_loss
    )
    tap_scale = float(np.abs(taps).max()) / (2 ** (bits - 1) - 1)
    sizes, unit = np.abs(sos[:, :3]).max(1), 2 ** (bits - 2)
    scaled = np.hstack([sos[:, :3] / sizes[:, None], sos[:, 3:]])
    whole_taps, whole_sos = np.rint(taps / tap_scale), np.clip(np.rint(scaled * unit), -2 * unit, 2 * unit - 1)
    rounded = whole_sos / unit
    rounded[0, :3] *= sizes.prod()
    losses = {
        "sos": sos_loss(sos),
        "integer_taps": loss(by_taps(whole_taps * tap_scale)),
        "integer_sos": sos_loss(rounded),
    }
    fixed = (whole_taps.astype(np.int64), tap_scale, whole_sos.astype(np.int64), float(sizes.prod()))
    return Export(one.target, one.dt, one._level, offset, taps, sos, bits, *fixed, losses)


def _sections(
    taps: Array,
    through: Callable[[complex], Array],
    latest: Array,
    wanted: Array,
    loss: Callable[[Array], float | None],
) -> Array:
    """The poles come from the taps' Hankel matrix, and their weights from the records."""
    best, least = np.array([[taps[0] or 1e-300, 0, 0, 1, 0, 0]]), math.inf
    padded = np.pad(taps[1:1024], (0, 4 * _MOST_SECTIONS))
    # Without the zeros beyond the last tap a damped oscillation is exact; with them all poles are stable.
    matrices = [scipy.linalg.hankel(padded)]
    matrices += [scipy.linalg.hankel(taps[1 : len(taps) // 2 + 1], taps[len(taps) // 2 :])[:1024, :1024]] * (
        len(taps) > 8
    )
    bases = [np.linalg.svd(matrix, full_matrices=False)[0] for matrix in matrices]
    for order, basis in ((order, basis) for order in range(2, 2 * _MOST_SECTIONS + 1, 2) for basis in bases):
        if order >= len(basis) or order > basis.shape[1]:
            continue
        poles = np.linalg.eigvals(np.linalg.lstsq(basis[:-1, :order], basis[1:, :order])[0]).astype(complex)
        poles = np.where(np.abs(poles) < 1, poles, 0.999 / poles.conj())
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
        if (
            len(zeros) == len(poles)
            and (found := loss(sos := scipy.signal.zpk2sos(zeros, poles, weights[0]))) is not None
        ):
            best, least = (sos, found) if found < least else (best, least)
        if least < _GOOD_ENOUGH:
            break
    return best
