"""The files of an export. Text from a user's file is only ever a quoted value in them, never a name or a comment."""

import csv
import io
import json
import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from postselect._typing import Array, PathLike
from postselect.errors import InputError
from postselect.records.files import atomic_write

ENDINGS = (".json", ".npz", ".csv", ".h")
Fields = Mapping[str, Any]


def check_ending(path: PathLike, *, weights: bool = False) -> None:
    if Path(path).suffix.lower() not in (endings := ENDINGS[: len(ENDINGS) - weights]):
        what = "The name of integration weights" if weights else "An export's name"
        raise InputError(f"{what} must end in {', '.join(endings[:-1])} or {endings[-1]}, got {path}.")


def write(content: Fields, path: PathLike, overwrite: bool) -> None:
    writers: dict[str, Callable[[], bytes]] = {
        ".json": lambda: json.dumps(content).encode(),
        ".npz": lambda: _archive(content),
        ".csv": lambda: _table(content).encode(errors="backslashreplace"),
        ".h": lambda: _header(content, Path(path).stem).encode(),
    }
    with atomic_write(path, overwrite=overwrite) as scratch:
        scratch.write_bytes(writers[Path(path).suffix.lower()]())


def _archive(content: Fields) -> bytes:
    losses: dict[str, Any] = {
        f"loss_{name}": math.nan if one is None else one for name, one in content.get("loss", {}).items()
    }
    np.savez(stream := io.BytesIO(), **{name: one for name, one in content.items() if name != "loss"}, **losses)
    return stream.getvalue()


def _whole(content: Fields, name: str, axes: tuple[str, ...]) -> Array:
    """An array with all these leading axes, also those of which there is only one."""
    return np.expand_dims(content[name], tuple(place for place, axis in enumerate(axes) if axis not in content["axes"]))


def _table(content: Fields) -> str:
    """One row for each tap or weight. The numbers that it needs are repeated in each, so that any reader takes it."""
    weights = "values" in content
    first, second, scale = ("values", "integers", "scale") if weights else ("taps", "integer_taps", "tap_scale")
    every = ("label", "outcome", "channel")
    values, integers, scales = (_whole(content, name, every) for name in (first, second, scale))
    offsets, levels = _whole(content, "offset", every[:2]), _whole(content, "level", every[2:])
    writer = csv.writer(stream := io.StringIO())
    writer.writerow(
        [
            *every,
            *(("time", "weight", "integer") if weights else ("lag", "tap", "integer_tap")),
            scale,
            "level",
            "offset",
        ]
    )
    # A spreadsheet would run a cell that starts as a formula does.
    labels = [
        re.sub(r"^(?=\s*[-=+@]|['\t\r])", "'", one) if isinstance(one, str) else one for one in content["labels"]
    ] or [""]
    for index in np.ndindex(values.shape):
        label, outcome, channel, sample = index
        numbers = values[index], integers[index], scales[index[:3]], levels[channel], offsets[label, outcome]
        time = f"{sample * content['step' if weights else 'dt']:.12g}"
        writer.writerow([labels[label], outcome, channel, time, *(one.item() for one in numbers)])
    return stream.getvalue()


def _braced(values: Array) -> str:
    return (
        "{"
        + (",\n" if values.ndim > 1 else ", ").join(_braced(one) if one.ndim else repr(one.item()) for one in values)
        + "}"
    )


def _literal(text: str) -> str:
    plain = (
        chr(byte) if chr(byte).isalnum() and byte < 128 else f"\\{byte:03o}"
        for byte in text.encode(errors="backslashreplace")
    )
    return f'"{"".join(plain)}"'


def _header(content: Fields, stem: str) -> str:
    every = ("label", "outcome", "channel")
    arrays = [
        ("double", "level", _whole(content, "level", every[2:])),
        ("double", "offset", _whole(content, "offset", every[:2])),
        *((kind, name, _whole(content, name, every)) for kind, name in _ARRAYS),
    ]
    sizes = (*arrays[2][2].shape, arrays[-1][2].shape[3], content["bits"])
    names = ("LABELS", "OUTCOMES", "CHANNELS", "TAPS", "SECTIONS", "BITS")
    lines = [f"#define PS_{name} {size}" for name, size in zip(names, sizes, strict=True)]
    lines += [f"#define PS_DT {content['dt']!r}"]
    lines += [
        f"static const {kind} ps_{name}{''.join(f'[{n}]' for n in one.shape)} = {_braced(one)};"
        for kind, name, one in arrays
    ]
    prefix = "postselect_" + re.sub(r"[^a-z0-9]+", "_", stem.lower()).strip("_")
    text = _HEADER.replace("@numbers", "\n".join(lines)).replace("PS_", f"{prefix.upper()}_")
    return re.sub(r"\bps_", f"{prefix}_", text).replace(
        "@names", ", ".join(_literal(str(one)) for one in content["labels"] or [""]), 1
    )


_ARRAYS = (("double", "taps"), ("int32_t", "integer_taps"), ("double", "tap_scale"), ("double", "sos"))
_HEADER = """/* A linear filter that postselect exported, in C99. A channel less its level is filtered from rest at
   the start of a shot.
   The estimate is the sum over the channels, plus the offset. The first tap weighs the latest sample. */
#ifndef PS_H
#define PS_H
#include <stddef.h>
#include <stdint.h>

@numbers

static inline const char *ps_label(int label) {
    static const char *const names[] = {@names};
    return names[label];
}

/* The estimate after a record of `count` samples, where record[channel * count + time] is a sample. */
static inline double ps_estimate(const double *record, size_t count, int label, int outcome) {
    double sum = ps_offset[label][outcome];
    for (size_t channel = 0; channel < PS_CHANNELS; channel++)
        for (size_t lag = 0; lag < PS_TAPS && lag < count; lag++)
            sum += ps_taps[label][outcome][channel][lag] * (record[(channel + 1) * count - 1 - lag] -
            ps_level[channel]);
    return sum;
}

/* The same from the integer taps, for a converter's codes. A sample is its code times `step`. */
static inline double ps_estimate_codes(const int16_t *codes, double step, size_t count, int label, int outcome) {
    double sum = ps_offset[label][outcome];
    for (size_t channel = 0; channel < PS_CHANNELS; channel++) {
        int64_t weighted = 0, weights = 0;
        for (size_t lag = 0; lag < PS_TAPS && lag < count; lag++) {
            int64_t tap = ps_integer_taps[label][outcome][channel][lag];
            weighted += tap * codes[(channel + 1) * count - 1 - lag];
            weights += tap;
        }
        sum += ps_tap_scale[label][outcome][channel] * (step * (double)weighted - ps_level[channel] * (double)weights);
    }
    return sum;
}

/* The memory of the second-order sections. Set it to zero at the start of a shot. */
typedef struct { double held[PS_CHANNELS][PS_SECTIONS][2]; } ps_state;

/* Take the next sample of each channel, and return the estimate so far. */
static inline double ps_step(ps_state *state, const double *samples, int label, int outcome) {
    double sum = ps_offset[label][outcome];
    for (size_t channel = 0; channel < PS_CHANNELS; channel++) {
        double value = samples[channel] - ps_level[channel];
        for (size_t section = 0; section < PS_SECTIONS; section++) {
            const double *c = ps_sos[label][outcome][channel][section];
            double *held = state->held[channel][section], out = c[0] * value + held[0];
            held[0] = c[1] * value - c[4] * out + held[1];
            held[1] = c[2] * value - c[5] * out;
            value = out;
        }
        sum += value;
    }
    return sum;
}
#endif
"""
