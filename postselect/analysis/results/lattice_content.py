"""The tables and panels that a lattice, or a run with three final quadratures, adds."""

from functools import partial
from typing import TYPE_CHECKING

from postselect.analysis.core.estimates import Estimate
from postselect.analysis.display import style
from postselect.analysis.display.content import Panel, Table
from postselect.analysis.results.findings import Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def tables(result: Findings) -> list[Table]:
    found = []
    if result._on_a_lattice:
        profiles = [result.correlator(name).isel(distance=slice(5)) for name in result.quadratures]
        columns = [
            [str(Estimate(*pair)) for pair in zip(one.value.values, one.error.values, strict=True)] for one in profiles
        ]
        rows = [(f"distance {distance}", *row) for distance, row in enumerate(zip(*columns, strict=False))]
        rows.append(
            (
                "correlation length",
                *(str(result.correlation_length(name) or "not resolved") for name in result.quadratures),
            )
        )
        found.append(Table("Conditional correlator", rows, ("correlator of", *result.quadratures)))
    if result._state is not None:
        block = result._block or 0
        labels = {
            "purity": "purity a site",
            "squeezing_db": "squeezing (dB)",
            "entropy": f"entropy of {block} site(s) (nats){', if pure' * result._state._pure}",
            "entropy_as_measured": "the same with any mixedness",
            "negativity": "log negativity of their halves",
        }
        numbers = result._state.to_dict(result._block)
        if not result._state._pure:
            numbers.pop("entropy_as_measured", None)
        found.append(
            Table(
                "The state",
                [(labels[key], str(Estimate(**one)) if one else "not known") for key, one in numbers.items()],
            )
        )
        rows = [(labels[key], sentence) for key, sentence in result._certified.items() if key in numbers]
        found.append(Table("What these figures prove", rows, ("figure", "what it proves"), result._on_a_lattice))
    return found


def panels(result: Findings) -> list[Panel]:
    if not result._on_a_lattice:
        return []
    found = [
        Panel("Correlator", "Within a trajectory, from distance 1.", partial(_draw_profiles, result, "conditional")),
        Panel("Without postselection", "The same over all shots.", partial(_draw_profiles, result, "unconditional")),
    ]
    found += result.filter._panels()[1:]
    if not result._settings[0].blocks.whole_shots:
        caption = "The variance from sites ever farther apart should agree with that from all."
        found.append(Panel("Regions moved apart", caption, partial(_draw_separations, result)))
        caption = "It should level off once blocks are longer than the correlations."
        found.append(Panel("Error against block size", caption, partial(_draw_block_errors, result)))
    return found


def _draw_profiles(result: Findings, form: str, axes: "Axes") -> None:
    length = result.correlation_length()
    last = 12 if length is None else max(12, round(3 * length.value))
    for name, colour, marker in zip(list(result.quadratures)[:3], style.COLOURS, "osv", strict=False):
        profile = result.correlator(name, form=form).sel(distance=slice(1, last if form == "conditional" else 3 * last))
        axes.errorbar(
            profile.distance,
            profile.value,
            profile.error,
            fmt=f"{marker}-",
            color=colour,
            markersize=3.5,
            linewidth=0.8,
            label=name,
        )
    axes.axhline(0, color=style.GREY, linewidth=0.5)
    axes.locator_params(axis="x", integer=True)
    axes.set(xlabel="distance (sites)", ylabel=f"{form} covariance")
    axes.legend()


def _draw_separations(result: Findings, axes: "Axes") -> None:
    check, best = result.separations(), result.conditional_variance
    axes.errorbar(
        check.separation,
        check.value,
        check.error,
        fmt="o",
        color=style.BLUE,
        markersize=4,
        label="sites this far apart",
    )
    axes.axhline(best.value, color=style.ORANGE, label="all sites")
    axes.set(xscale="log", xlabel="separation (sites)", ylabel="conditional variance")
    axes.legend()


def _draw_block_errors(result: Findings, axes: "Axes") -> None:
    check = result.separations()
    axes.plot(
        check.separation, check.block_error, "o-", color=style.BLUE, markersize=4, label="from blocks of this size"
    )
    axes.axhline(result.conditional_variance.error, color=style.ORANGE, label="quoted")
    axes.set(xscale="log", xlabel="side of a block (sites)", ylabel="error of the variance")
    axes.set_ylim(0, 1.2 * axes.get_ylim()[1])
    axes.legend(loc="lower right")
