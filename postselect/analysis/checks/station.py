"""The checks that a station made as it took the run, and the result against what its file leads one to expect."""

from collections.abc import Iterator, Mapping, Sequence

import xarray as xr

from postselect.analysis.core.check import Check
from postselect.analysis.core.estimates import Score
from postselect.analysis.estimators.residuals import Residuals
from postselect.analysis.estimators.variances import Variances
from postselect.errors import InputError
from postselect.records import station_report
from postselect.records.quadratures import same_angle
from postselect.records.schema import steps_of

#: The share by which a variance may miss the expected one, and by which the model's filter may lose, beyond chance.
_TOLERANCE, _LOSS = 0.08, 0.05
_LEARNED = ("wiener", "nonlinear")
Expected = dict[str, dict[str, float]]


def stored_checks(run: xr.Dataset) -> list[Check]:
    try:
        return [Check(**one) for one in station_report.of(run).get("checks", [])]
    except TypeError as error:
        raise InputError(f"The attribute station is damaged: {error}.") from error


def expected_of(settings: Sequence[Residuals]) -> Expected:
    """Both variances by quadrature; empty unless the record is still as it was taken."""
    data = settings[0].data
    report = station_report.of(data.run)
    changed = any(step["step"] != "bad shots left out" for step in steps_of(data.run))
    if changed or (report.get("samples"), report.get("sites")) != (data.samples, data.run.sizes["site"]):
        return {}
    return {
        one.name: {key: value for key, value in stated.items() if key != "angle"}
        for one in settings
        for stated in report["expected"]
        if same_angle(stated["angle"], data.angles[one.setting, 0])
    }


def _cause_of_a_miss(run: xr.Dataset) -> str:
    for one in stored_checks(run):
        # One with a statistic is about the phases' scatter, which wrong constants raise too.
        if one.name in ("knobs", "phases") and one.passed is False and one.statistic is None:
            return f"The check {one.name} names the likely cause."
    return "The station is not what its file says. Run `postselect calibrate`."


def against_the_model(
    run: xr.Dataset, expected: Expected, found: Mapping[str, Variances], method: str, scores: Sequence[Score]
) -> Iterator[Check]:
    # A filter that was preferred to a learned one leaves no more than that.
    learned = any(one in _LEARNED for one in (method, *(score.method for score in scores)))
    cause = _cause_of_a_miss(run)
    for name, stated in expected.items():
        measured, wanted = found[name].conditional_variance, stated["conditional_variance"]
        miss, limit = measured.value - wanted, _TOLERANCE * wanted + 4 * measured.error
        # A filter that was not learned, or was learned from few shots, leaves more by right.
        fails = miss < -limit or (miss > limit and learned and found[name].shots >= 300)
        message = f"The conditional variance of {name} is {measured}, and the station's model gives {wanted:.3g}."
        yield Check("expected_variance", not fails, f"{message} {cause}" if fails else message, abs(miss), limit)
    for score in scores if expected and station_report.of(run).get("plain") else ():
        if score.method == "analytic":
            limit = _LOSS * score.residual_variance.value + 4 * score.excess.error
            message = f"The filter of the station's model leaves {score.excess} more than the learned one. {cause}"
            passed = score.excess.value < limit
            fine = "The filter of the station's model does about as well as the learned one."
            yield Check("model_filter", passed, fine if passed else message, score.excess.value, limit)
