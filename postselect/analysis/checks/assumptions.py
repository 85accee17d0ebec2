"""What the numbers of a run with outcomes rest on, and its data cannot test."""

from postselect.analysis.estimators.residuals import Residuals
from postselect.analysis.filters.linear import LinearFilter
from postselect.records import station_report
from postselect.records.schema import steps_of


def assumptions_of(residuals: Residuals, *, state: bool, pure: bool, left_out: bool) -> list[str]:
    data, fit, readout = residuals.data, residuals.fit, residuals.readout
    from_the_record = any(step["step"] == "outcome from the last samples" for step in steps_of(data.run))
    sentences = {
        "The final measurement adds no noise; any that it does add is counted as conditional variance.": not readout,
        "The readout noise that was taken off is right, and independent of the record.": readout,
        "The detector's noise in the last samples, which are the outcome, is independent of that before them. Any "
        "that a slow detector carries over is predicted too, and lowers the variance.": from_the_record,
        "The filter is linear. Whatever the record tells in other ways is counted as conditional variance.": all(
            isinstance(one, LinearFilter) for one in fit.filter._plain_filters()
        ),
        "The filter's own noise adds as much to held-out shots as it takes from its training shots. That much was "
        "taken off, so the variance is an estimate and not a bound.": data.sampling.geometry.sites > 1,
        "The logged inputs were fixed before the final measurement, and owe nothing to it.": data.sampling.inputs,
        "Each label was chosen before its shot, and owes nothing to the outcome.": data.levels,
        "Between its levels, the mean outcome depends linearly on the label.": data.levels and data.levels.smooth,
        "Glitches strike at random, so the shots without one are a fair sample.": left_out,
        "Purity, squeezing and entanglement are those of a Gaussian state, from outcomes in quantum units.": state,
        "The whole state is pure.": pure,
    }
    return [
        *(sentence for sentence, holds in sentences.items() if holds),
        *fit.assumptions,
        *station_report.of(data.run).get("assumptions", ()),
    ]
