"""Options that several commands share."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from postselect._units import in_base_units
from postselect.errors import InputError

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

FILE = click.Path(path_type=Path, readable=False)
MEASURE = click.Choice(["x", "p", "all"], case_sensitive=False)
_POSITIVE = click.FloatRange(0, min_open=True)


class _Quantity(click.ParamType):  # type: ignore[type-arg]
    """A bare number, or one in `unit` with any prefix. With no unit it is a count, such as 1e5."""

    def __init__(self, unit: str = "") -> None:
        self.unit, self.name = unit, "number" if unit else "integer"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = number_or_text(value) if isinstance(value, str) else value
        try:
            number = in_base_units("It", number, self.unit) if isinstance(number, str) else number
        except InputError as error:
            self.fail(str(error), param, ctx)
        if not self.unit and isinstance(number, float) and not number.is_integer():
            self.fail(f"{value} is not a whole number.", param, ctx)
        return float(number) if self.unit else int(number)


COUNT, SECONDS, HERTZ = _Quantity(), _Quantity("s"), _Quantity("Hz")


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def assignments(*names: str, help: str) -> Decorator:
    """A repeatable KEY=VALUE option, which arrives as a dictionary."""
    return click.option(*names, multiple=True, metavar="KEY=VALUE", callback=_parse_assignments, help=help)


def _parse_assignments(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    parsed = {}
    for text in texts:
        key, sign, value = (part.strip() for part in text.partition("="))
        if not (key and sign and value):
            raise click.BadParameter(f"expected KEY=VALUE, got {text!r}.", context, option)
        parsed[key] = number_or_text(value)
    return parsed


def number_or_text(text: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def number_with_error(text: str) -> Any:
    parts = tuple(map(number_or_text, text.split(",")))
    return parts[0] if len(parts) == 1 else parts


def _parse_errors(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
    return [tuple(map(number_or_text, text.split(","))) for text in texts] or None


station = together(
    click.argument("station"),
    click.option("--seed", type=int, help="Seed of a simulated station. Without it, one is drawn and stored."),
    assignments("--set", "settings", help="Change a setting of the station, such as h0=2. Repeatable."),
)
measure = click.option(
    "--measure",
    type=click.Choice([*MEASURE.choices, "y", "z"], case_sensitive=False),
    help="The quadrature, or the qubits' axis, that ends a shot.",
)
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Work on the Dask cluster with this scheduler.")
database = click.option("--database", type=FILE, metavar="FILE.db", help="Log the result to this QCoDeS database.")
method = click.option(
    "--method",
    default="auto",
    metavar="NAME",
    help="Route to the filter: auto (the default), wiener, record, nonlinear, analytic, regression or quantum; for "
    "discrete outcomes also sme or logistic.",
)
report = click.option("--report", type=FILE, metavar="FILE.html", help="Write a self-contained page.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object in place of the summary.")
printing = together(click.option("--overwrite", is_flag=True, help="Allow replacing output files that exist."), as_json)
reading = together(
    click.argument("files", nargs=-1, required=True, type=FILE, metavar="FILE..."),
    click.option("--record", metavar="NAME", help="The array of the detector signal. A,B or CH* makes channels."),
    click.option("--outcome", metavar="NAME", help="The final measurement: an array, A,B, FILE[:NAME], last[:N]."),
    click.option("--input", multiple=True, metavar="NAME", help="A logged drive or feedback signal. Repeatable."),
    click.option(
        "--label",
        multiple=True,
        metavar="NAME",
        help="Each shot's preparation or swept setting: an array or FILE[:NAME].",
    ),
    click.option("--dt", type=SECONDS, metavar="TIME", help="The sample interval; it overrides the file's."),
    click.option("--axes", metavar="A,B", help="What the array's axes run over, such as time,shot."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if the text leaves it open."),
    click.option("--raw", metavar="TYPE", help="The type of bare samples, such as int16,channels=2,skip=512."),
    click.option("--shot-length", type=COUNT, metavar="SAMPLES", help="Cut each trace into shots of this length."),
    click.option("--trigger", metavar="NAME", help="Start a shot at each rising edge of this channel."),
    click.option("--iq", type=number_or_text, metavar="DEGREES", help="Keep one quadrature of I and Q, or: principal."),
    click.option("--measure", type=MEASURE, help="What the outcomes measure, if the file does not say."),
    click.option(
        "--readout-noise", type=number_with_error, metavar="V[,ERROR]", help="The outcomes' own noise variance."
    ),
    click.option("--classify", type=int, metavar="N", help="Sort analogue outcomes into N levels."),
    click.option(
        "--readout-error",
        multiple=True,
        callback=_parse_errors,
        metavar="UP[,DOWN[,ERROR]]",
        help="The chances of reading too high and too low a discrete value. Repeat it for a second qubit.",
    ),
    click.option("--site", type=int, metavar="N", help="Use this site alone, counting from 0."),
    click.option("--periodic", is_flag=True, help="The sites form a uniform ring, or with --shape a torus."),
    click.option("--shape", metavar="AxB", help="The grid that the sites fill, row by row."),
    click.option("--drop-bad", is_flag=True, help="Leave out the shots that clip, are constant or hold NaN."),
)
cleaning = together(
    click.option("--until", type=SECONDS, metavar="TIME", help="Drop the samples from this time on."),
    click.option("--detrend", type=click.Choice(["offset", "drift"]), help="Take this off the records."),
    click.option("--notch", type=HERTZ, multiple=True, metavar="HZ", help="Remove this tone. Repeatable."),
    click.option(
        "--demodulate", type=HERTZ, metavar="HZ", help="Mix this frequency down to I and Q. Needs --decimate."
    ),
    click.option(
        "--phase", type=number_or_text, metavar="DEGREES", help="With --demodulate, keep one quadrature, or: principal."
    ),
    click.option("--decimate", type=int, metavar="N", help="Average N samples into one."),
    click.option("--shot-noise", type=FILE, metavar="FILE", help="Divide by the noise level of this trace."),
)
exporting = together(
    click.option(
        "--export", type=FILE, metavar="FILE.json", help="Write the filter for other programs (.json, .npz, .csv, .h)."
    ),
    click.option("--bits", type=int, metavar="N", help="The bits of the exported integers (16)."),
    click.option("--grid", type=SECONDS, metavar="TIME", help="Export integration weights, this far apart."),
    click.option("--weight-range", type=_POSITIVE, metavar="LIMIT", help="The size of their largest one (1)."),
)
model = assignments("--model", help="A setting of the filter's model, such as name=spin or h0=2. Repeatable.")
fit = click.option("--fit", multiple=True, metavar="KEY", help="A setting for the quantum filter to fit. Repeatable.")
block = together(
    click.option("--block", type=int, metavar="N", help="Report the entanglement of N sites. Needs --measure all."),
    click.option("--pure", is_flag=True, help="With --block, take the whole state to be pure."),
)
strict = click.option("--strict", is_flag=True, help="End with the exit status 1 if a check fails.")
keep_glitches = click.option("--keep-glitches", is_flag=True, help="Keep the shots whose record holds a glitch.")
