"""The options for records with no outcomes."""

from collections.abc import Callable
from typing import Any

import click

import postselect as ps
from postselect._units import has_unit
from postselect.cli.options import FILE, HERTZ, assignments, number_or_text, number_with_error, together

_STEERING = ("band", "modes", "tones", "mains", "fixed", "start", "floor", "coupling", "forces")
_SCALE = ("sensitivity", "tone", "temperature", "mass", "drag", "carrier")


def _option(*names: str, help: str, **more: Any) -> Any:
    return click.option(*names, help=f"With no outcomes: {help}", **more)


def _measured(flag: str, unit: str, help: str) -> Any:
    return _option(flag, type=number_with_error, metavar=f"{unit}[,ERROR]", help=help)


def _led_by_hertz(count: int) -> Callable[[str], Any]:
    """Numbers between commas, of which the first `count` are frequencies and may have a unit."""

    def numbers(text: str) -> Any:
        parts = text.split(",")
        parts[:count] = [str(HERTZ(one)) if has_unit(one) else one for one in parts[:count]]
        return number_with_error(",".join(parts))

    return numbers


options = together(
    _option("--band", type=_led_by_hertz(2), metavar="LOW,HIGH", help="fit only between these frequencies."),
    _option("--mode", "modes", type=HERTZ, multiple=True, metavar="HZ", help="a mode's rough frequency. Repeatable."),
    _option("--modes", "count", type=int, metavar="N", help="how many modes there are."),
    _option("--tone", "tones", type=HERTZ, multiple=True, metavar="HZ", help="a known tone. Repeatable."),
    _option("--mains", type=HERTZ, metavar="HZ", help="the mains' frequency (50 or 60), or 0 for none."),
    assignments("--fix", "fixed", help="With no outcomes: fix or bound a parameter, as in mode1.linewidth=10,20."),
    _option("--start", type=FILE, metavar="FILE", help="start from this stored result or state filter."),
    _option("--floor", type=click.Choice(["noise", "response"]), help="what a sloping floor is."),
    _option("--coupling", type=click.Choice(["position", "decay"]), help="what the detector sees of a mode."),
    _option("--forces", type=click.Choice(["p", "both"]), help="whether random forces act on x too."),
    _measured("--gain", "G", "the signal for x = 1, which gives quantum units."),
    _measured("--sensitivity", "S", "the signal for one metre."),
    _option(
        "--calibration-tone",
        "tone",
        type=_led_by_hertz(1),
        metavar="HZ,METRES[,ERROR]",
        help="a tone of known amplitude.",
    ),
    _measured("--temperature", "KELVIN", "that of the modes' bath."),
    _measured("--mass", "KG", "the modes' mass."),
    _measured("--drag", "KG/S", "the friction coefficient."),
    _option(
        "--carrier",
        type=HERTZ,
        metavar="HZ",
        help="the frequency that was mixed down before the record was stored; it is added to each mode's own.",
    ),
    _option(
        "--target", type=click.Choice(["next-sample", "state"]), help="what the stored or exported filter estimates."
    ),
)


def advice_from(choices: dict[str, Any]) -> dict[str, Any]:
    """Take these options out of `choices`, and return them as arguments of `analyze`."""
    if (count := choices.pop("count")) is not None:
        if choices["modes"]:
            raise ps.InputError("Give --mode or --modes, not both.")
        choices["modes"] = count
    choices["fixed"] = {
        name: tuple(map(number_or_text, value.split(","))) if isinstance(value, str) else value
        for name, value in choices["fixed"].items()
    }
    steering, scale = (
        {name: value for name in names if (value := choices.pop(name)) not in (None, (), {})}
        for names in (_STEERING, _SCALE)
    )
    return ({"steering": ps.Steering(**steering)} if steering else {}) | ({"scale": ps.Scale(**scale)} if scale else {})
