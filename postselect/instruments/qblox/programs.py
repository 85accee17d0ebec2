"""The Q1ASM programs of a shot. All are written from numbers alone, with times in nanoseconds.

Every sequencer runs the same loop over shots. A shot opens with `LEAD`, in which the oscillator's phase is reset and
set, so that each shot has the same phases whatever came before.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from postselect.instruments.qblox import limits

LEAD = 200
#: The address on which a shot is rejected, and the operator that is true while no such trigger has come.
REJECTION, _NONE_OF = 1, 1


@dataclass(frozen=True)
class Frame:
    shots: int
    period: int


@dataclass(frozen=True)
class Stretch:
    """`count` acquisitions in a row, `spacing` apart. They are weighted if `weighted`, and of even weight otherwise."""

    start: int
    count: int
    spacing: int
    heralded: bool = False
    weighted: bool = False


def tone(frame: Frame, degrees: float, amplitude: float, window: tuple[int, int] | None, *, heralded: bool) -> str:
    """With no `window` the tone stays on from the first shot to the last."""
    on = f"set_awg_offs {min(round(amplitude * limits.AMPLITUDE_STEPS), limits.AMPLITUDE_STEPS - 1)},0"
    off = ["set_awg_offs 0,0", f"upd_param {limits.GRID}"]
    if window is None:
        return _looped(frame, degrees, [], 0, before=[on], after=off)
    start, stop = window
    opening = [on, f"upd_param {limits.GRID}"]
    body = [
        *_waits(start),
        *(_if_accepted(opening, limits.GRID) if heralded else opening),
        *_waits(stop - start - limits.GRID),
        *off,
    ]
    return _looped(frame, degrees, body, stop + limits.GRID, listens=heralded)


def acquisitions(frame: Frame, degrees: float, stretches: Sequence[Stretch]) -> str:
    """Each acquisition has the next bin, also if it is not made. A weighted one uses the weights 0 and 1."""
    body, now = [], 0
    for index, one in enumerate(stretches):
        taking = f"acquire_weighed 0,R1,R3,R4,{one.spacing}" if one.weighted else f"acquire 0,R1,{one.spacing}"
        loop = [f"take{index}: {taking}", "add R1,1,R1", f"loop R2,@take{index}"]
        body += [
            f"move {one.count},R2",
            *_waits(one.start - now),
            *(_if_accepted(loop, one.spacing) if one.heralded else loop),
        ]
        now = one.start + one.count * one.spacing
    listens = any(one.heralded for one in stretches)
    return _looped(frame, degrees, body, now, before=["move 0,R1", "move 0,R3", "move 1,R4"], listens=listens)


def _if_accepted(lines: list[str], otherwise: int) -> list[str]:
    mask = 1 << (REJECTION - 1)
    return [f"set_cond 1,{mask},{_NONE_OF},{otherwise}", *lines, f"set_cond 0,0,0,{limits.GRID}"]


def _looped(
    frame: Frame,
    degrees: float,
    body: list[str],
    length: int,
    *,
    before: Sequence[str] = (),
    after: Sequence[str] = (),
    listens: bool = False,
) -> str:
    """`body` takes `length`. The phase is `degrees` at the moment of its reset."""
    half, phase = LEAD // 2, round(degrees / 360 * limits.PHASE_STEPS) % limits.PHASE_STEPS
    lines = [
        f"move {frame.shots},R0",
        *before,
        f"wait_sync {limits.GRID}",
        f"set_latch_en {int(listens)},{half}",
        "shot: reset_ph",
        f"upd_param {half - limits.GRID}",
        f"latch_rst {limits.GRID}",
        f"set_ph {phase}",
        f"upd_param {half}",
        *body,
        *_waits(frame.period - LEAD - length),
        "loop R0,@shot",
        *after,
        "stop",
    ]
    labelled: list[str] = []
    for line in lines:
        labelled.append(line.replace("#", str(len(labelled)) if line.startswith("pause#") else str(len(labelled) - 1)))
    return "\n".join(labelled) + "\n"


def _waits(time: int) -> list[str]:
    """A long one is a loop, whose label is numbered later."""
    whole, rest = divmod(time, limits.LONGEST_WAIT)
    longest = f"wait {limits.LONGEST_WAIT}"
    looped = [f"move {whole - 1},R5", longest, f"pause#: {longest}", "loop R5,@pause#"]
    return [*(looped if whole > 4 else [longest] * whole), *[f"wait {rest}"] * bool(rest)]
