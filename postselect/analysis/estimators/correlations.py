"""The paper's record-record correlator S and system-record correlator g, as measured."""

import numpy as np
import xarray as xr

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.analysis.core.data import settings_of
from postselect.errors import InputError
from postselect.records.chunks import channel_count, record_chunks, records_of
from postselect.records.schema import check_run


def correlators(run: xr.Dataset, *, sites: tuple[int, int] = (0, 0)) -> xr.Dataset:
    """Average S and g over shots, with both times kept, since a measured oscillator is never stationary.

    For `sites` = (i, j), `S[t, t']` = cov(record_i(t), record_j(t')) and `g[angle, t]` = cov(outcome_i,
    record_j(t)), in the detector's units. `S_error` and `g_error` are their standard errors. A run with no
    outcomes has no g. Logged inputs are numbered after the record's channels. On one site, the taps f of the best
    linear filter solve S f = g.

    Args:
        run: A run of many shots.
        sites: The pair (i, j), counted from 0.

    Returns:
        A dataset with `S`, `g` and their errors.

    Raises:
        InputError: If a site does not exist, or the shots are too few.

    >>> measured = ps.correlators(ps.simulate(ps.Oscillator(), shots=100, seed=0).run)
    >>> measured.S.dims, measured.g.dims
    (('time', 'time2'), ('angle', 'time'))
    """
    check_run(run)
    (shots, _, samples), count = records_of(run).shape, channel_count(run)
    if len(sites) != 2 or any(site not in range(count) for site in sites):
        raise InputError(f"sites must be two site numbers from 0 to {count - 1}, got {sites!r}.")
    angles, setting = settings_of(run)
    sizes = np.bincount(setting)
    if sizes.min() < 3:
        raise InputError(f"Too few shots: correlators need 3 for each final angle, and got {sizes.min()}.")
    require_memory(48 * samples**2, f"S over {samples} samples", "Select fewer times first.")

    # Column k holds the centred outcomes of setting k, and 0 in the other shots.
    outcomes = np.zeros((shots, len(angles)))
    # A single outcome belongs to every channel.
    target = 0 if angles.shape[1] == 1 else sites[0]
    if has_g := "outcome" in run and target < angles.shape[1]:
        values = run.outcome.values[:, target].astype(float)
        outcomes[np.arange(shots), setting] = values - (np.bincount(setting, values) / sizes)[setting]
    mean = sum(chunk[:, list(sites)].sum(0, dtype=float) for _, chunk in record_chunks(run)) / shots
    products, squares = np.zeros((2, samples + len(angles), samples))
    for rows, chunk in record_chunks(run):
        first, second = (chunk[:, list(sites)] - mean).transpose(1, 0, 2)
        left = np.hstack([first, outcomes[rows]])
        products += left.T @ second
        squares += (left**2).T @ second**2
    number = np.concatenate([np.full(samples, shots), sizes])[:, None]
    value: Array = products / (number - 1)
    error = np.sqrt(np.clip(squares / number - (products / number) ** 2, 0, None) / (number - 1))

    measured = xr.Dataset(
        {"S": (("time", "time2"), value[:samples]), "S_error": (("time", "time2"), error[:samples])},
        coords={"time": run.time.variable, "time2": ("time2", run.time.values, run.time.attrs)},
    )
    if has_g:
        measured["g"] = (("angle", "time"), value[samples:])
        measured["g_error"] = (("angle", "time"), error[samples:])
        measured.coords["angle"] = angles[:, target]
    return measured
