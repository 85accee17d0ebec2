"""One site: a trajectory against the formulas, and postselection."""

import numpy as np
import xarray as xr

import postselect as ps
from postselect.analysis.display import style
from postselect.paper.drawing import TIME, Check, Drawing, Effort, panels, postselected

_STEADY = float(ps.theory.steady_covariances(1).v_x)


def one_trajectory(effort: Effort) -> Drawing:
    model, dt = ps.Oscillator(initial="0+5"), 0.02
    made = ps.simulate(model, shots=1, duration=10, dt=dt, seed=effort.seed, keep=["means", "covariances"])
    times, record = made.means.time.values, made.run.record.values[0, 0]
    kernel = ps.theory.steady_filters(times[1:] - dt / 2, 1)[0]
    columns = {
        "variance": made.covariances.values[0, :, 0, 0],
        "mean": made.means.values[0, :, 0],
        "estimator": np.append(0, dt * np.convolve(record, kernel)[: len(record)]),
        "unconditional_variance": ps.theory.unconditional_covariances(times, 1, initial_variance=3).v_x,
    }
    data = xr.Dataset({name: ("time", one) for name, one in columns.items()}, coords={"time": times})
    figure, (left, right) = panels(1, 2)
    left.plot(times, columns["unconditional_variance"], "--", color=style.ORANGE, label="unconditional")
    left.plot(times, columns["variance"], color=style.BLUE, label="the trajectory's state")
    left.axhline(_STEADY, color="black", linestyle=":", label="steady formula")
    left.set(xlabel=TIME, ylabel="variance of x", ylim=(0, None))
    right.axhline(0, linestyle="--", color=style.ORANGE, label="unconditional")
    right.plot(times, columns["mean"], color=style.BLUE, label="the trajectory's state")
    right.plot(times[::10], columns["estimator"][::10], ".", color="black", label="filtered record")
    right.set(xlabel=TIME, ylabel="mean of x")
    for axes in (left, right):
        axes.legend(fontsize="small")
    checks = [
        Check("v_x at Γt = 10", _STEADY, columns["variance"][-1], allowance=1e-3),
        Check("⟨x⟩ at Γt = 10, from the record", columns["mean"][-1], columns["estimator"][-1], allowance=0.02),
        Check(
            "unconditional variance at Γt = 10",
            columns["unconditional_variance"][-1],
            float(ps.unconditional(model, [10]).covariances[0, 0, 0]),
            allowance=1e-3,
        ),
    ]
    caption = "One trajectory from (|0⟩ + |5⟩)/√2 at h0 = Γ. It forgets its start, and then follows the formulas."
    return Drawing(caption, figure, data, checks)


def postselection(effort: Effort) -> Drawing:
    shots, ratios = effort.choose(10_000, 2000), effort.choose([0.2, 0.35, 0.6, 1, 2, 3.5, 6, 10], [0.3, 1, 4])
    result = postselected("oscillator", effort, shots, initial="0+5")
    # At a small h0 the start is forgotten more slowly, so the sweep's shots are longer.
    with ps.open_station("oscillator", seed=effort.seed + 1, settings={"duration": 16, "dt": 0.04}) as station:
        swept = ps.sweep(station, "h0", ratios, shots=shots, method="wiener").table.rename(value="h0")
    bins, curve, found = result.binned(20).table, result.convergence, result.conditional_variance
    figure, (first, second, third) = panels(1, 3, (3.9, 3.2))
    first.stairs(bins.shots, np.append(bins.lower, bins.upper[-1]), fill=True, color=style.BLUE)
    first.set(xlabel="estimator of x", ylabel="shots in a bin", title="(a) 20 bins")
    points = {"fmt": "o", "color": style.RED, "markersize": 4, "capsize": 2}
    second.errorbar(curve.bins, curve.variance, curve.error, label="recovered in bins", **points)
    second.axhline(_STEADY, color=style.BLUE, label="theory")
    second.set(xscale="log", xlabel="number of bins", ylabel="variance of x", ylim=(0, None), title="(b) convergence")
    fine = np.geomspace(0.15, 13, 200)
    third.plot(fine, ps.theory.steady_covariances(fine).v_x, color=style.BLUE, label="theory")
    third.errorbar(swept.h0, swept.conditional_variance, swept.conditional_variance_error, label="recovered", **points)
    third.set(xscale="log", xlabel="$h_0 / Γ$", ylabel="conditional variance of x", title="(c) sweep")
    for axes in (second, third):
        axes.legend(fontsize="small")
    binned, width = result.binned(20).variance, float(bins.upper[0] - bins.lower[0])
    spread = float(ps.theory.unconditional_covariances(10, 1, initial_variance=3).v_x)
    checks = [
        Check("v_x, free of bins", _STEADY, found.value, found.error),
        Check("variance in one bin", spread, result.unconditional_variance.value, result.unconditional_variance.error),
        Check("variance in 20 bins, which add width²/12", _STEADY + width**2 / 12, binned.value, binned.error),
        *(
            Check(f"v_x at h0 = {h0:g} Γ", float(ps.theory.steady_covariances(h0).v_x), value, error)
            for h0, value, error in zip(
                ratios, swept.conditional_variance.values, swept.conditional_variance_error.values, strict=True
            )
        ),
    ]
    caption = f"{shots} shots from (|0⟩ + |5⟩)/√2 to Γt = 10. The sweep starts from the vacuum, and runs to Γt = 16."
    data = xr.merge([bins[["lower", "upper", "shots"]], curve, swept])
    return Drawing(caption, figure, data, checks)
