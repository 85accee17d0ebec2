"""Finding a station's constants from measurements alone."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from qcodes.station import Station
from threadpoolctl import threadpool_limits

from postselect._checks import whole_number
from postselect._typing import PathLike
from postselect.analysis.inference.device import DeviceFit
from postselect.analysis.results.calibration import Calibration, Moment
from postselect.analysis.results.qubit_calibration import QubitCalibration
from postselect.errors import InputError, InstrumentError
from postselect.instruments.homodyne import MOST_TRIAL_SHOTS
from postselect.protocols import cavity_trials, circuit_trials, lab_checks, phases, qubit_trials
from postselect.protocols.campaign import Campaign
from postselect.protocols.lab import Lab
from postselect.protocols.lab_feed import LabFeed
from postselect.protocols.progress import steps
from postselect.protocols.qubit_lab import QubitLab, holds_a_qubit
from postselect.records.files import writable_file
from postselect.stations import loading


def calibrate(
    station: Station,
    *,
    shots: int = 10_000,
    path: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Calibration | QubitCalibration:
    """Measure the device's constants, and set the station to them.

    The station's own values are the first guess. It keeps them if the calibration ends in an error. If only a check
    fails it takes the new ones, and a comment at the top of any file that it then writes names that check.

    Args:
        station: An open station of real knobs, such as "circuit-qed".
        shots: The shots in each of about a dozen trials. A lattice shares them among its sites.
        path: Where to write the calibrated station file.
        overwrite: Whether an existing file at `path` may be replaced.
        progress: Whether to show a progress bar on standard error.

    Returns:
        What the knobs amounted to, in Hz and degrees, and the new settings.

    Raises:
        InputError: If the station has no real knobs, or if the device's model does not describe the trials.
        InstrumentError: If an instrument fails.

    >>> with ps.open_station("circuit-qed", seed=1) as station:
    ...     found = ps.calibrate(station, shots=1000).found
    >>> round(found["efficiency"].value, 1)
    0.5
    """
    lab = QubitLab(station) if holds_a_qubit(station) else Lab(station)
    shots = whole_number("shots", shots, least=200, most=MOST_TRIAL_SHOTS)
    if path is not None:
        writable_file(path, overwrite=overwrite)
        if not isinstance(station, loading.Station):
            raise InputError("Only a station from open_station has a file to write.")
    run: Callable[[Callable[[], object]], Calibration | QubitCalibration]
    if isinstance(lab, QubitLab):
        run, trials, constants = (
            partial(qubit_trials.calibrated, station, lab, shots),
            qubit_trials.TRIALS,
            list(qubit_trials.CONSTANTS),
        )
    else:
        design = circuit_trials if lab.signal == "pumps" else cavity_trials
        plain = design.plain_settings(lab) | {"lo.homodyne_phase": 0.0, "lo.lo_gate": "on"}
        run = partial(_calibrated, lab, design.run, plain, max(shots // lab.geometry.sites, 200))
        trials, constants = design.TRIALS + 2, list(lab.constant_keys().values())
    lab.digitizer.segments()
    before = {key: lab[key] for key in constants}
    try:
        with (
            lab.digitizer.live(),
            steps(trials, "trial", progress=progress) as step,
            # The matrices are small, and BLAS threads would spend longer meeting than working.
            threadpool_limits(1, user_api="blas"),
        ):
            result = run(step)
    except BaseException:
        with suppress(InstrumentError, InputError):
            lab.update(before)
        raise
    if isinstance(station, loading.Station):
        station._file.failed_checks = [one.name for one in result.checks if one.passed is False]
        if path is not None:
            station.save(path, overwrite=overwrite)
    return result


def _calibrated(
    lab: Lab, run: Callable[[Campaign], DeviceFit], plain: dict[str, object], shots: int, tick: Callable[[], object]
) -> Calibration:
    as_found, untuned = lab.knobs(), {key: value for key, value in plain.items() if not key.endswith("detuning")}
    with lab.changed(untuned):  # The phases as found are lost with the first retune.
        lab.measure_channels(shots)
        first = phases.lock(lab, lab.stated_device(), shots // 2, swing_shots=shots // 5)
    with lab.changed(plain):
        lab.clipped, campaign = 0, Campaign(lab, shots, tick)
        fit = run(campaign)
        if fit.misfit.ratio > 2:
            raise InputError(
                f"The device's model does not describe the trials (χ² is {fit.misfit.ratio:.3g} a degree of freedom"
                f"{f', and {lab.clipped} shots clipped' * bool(lab.clipped)}), so nothing was changed. "
                "Check the cables, and the station's first guesses."
            )
        settings, clipped = campaign.adopt(), lab.clipped
        feed = LabFeed(lab, 0.0, shots)
        feed.fit_references()
    with lab.changed(untuned):
        last = phases.lock(lab, fit.device, shots // 4, swing_shots=shots // 5).refitted(fit.device)
        lab.turn_to(last.device)
    moments = Moment(as_found, first.refitted(fit.device)), Moment(lab.knobs(), last)
    said = lab_checks.assumptions(lab), lab.digitizer.advice[0]
    return Calibration(fit, campaign.trials, *moments, feed.own_noise, settings | lab.phase_offsets(), clipped, *said)
