"""Husimi distributions of one site."""

import math
from typing import Any

import numpy as np
import scipy.special
import xarray as xr

import postselect as ps
from postselect._typing import Array
from postselect.analysis.display import style
from postselect.paper.drawing import Check, Drawing, Effort, panels

_ALPHA = 1.5


def _displaced_boson() -> Array:
    """(a† − α)|α⟩ in the number basis."""
    n = np.arange(24)
    return math.exp(-(_ALPHA**2) / 2) * _ALPHA ** (n - 1.0) * (n - _ALPHA**2) / np.sqrt(scipy.special.factorial(n))


def _show(axes: Any, husimi: xr.DataArray, **options: Any) -> Any:
    axes.set(xlabel="$x_α$", ylabel="$p_α$", aspect="equal")
    return axes.pcolormesh(husimi.x, husimi.p, (husimi / husimi.max()).transpose("p", "x"), rasterized=True, **options)


def husimi(effort: Effort) -> Drawing:
    grid, times = np.linspace(-7, 7, 113), [0, 1, 2.5]
    ket = _displaced_boson()
    options: dict[str, Any] = {"shots": 1, "duration": 2.5, "seed": effort.seed, "times": times}
    measured = ps.simulate(ps.Oscillator(h0=0, initial=ket), keep=["states", "covariances"], **options)
    turned = ps.unconditional(ps.Oscillator(gamma=0, initial=ket), times)
    data = xr.Dataset(
        {"measured": measured.husimi(grid, grid).isel(shot=0, drop=True), "turned": turned.husimi(grid, grid)}
    )
    figure, axes = panels(2, 3, (3.3, 3.25), sharex=True, sharey=True)
    for row, name, title in zip(axes, data, ("measurement alone, Γt", "rotation alone, $h_0 t$"), strict=True):
        for one, time in zip(row, times, strict=True):
            mesh = _show(one, data[name].sel(time=time), cmap="Blues", vmin=0)
            one.set_title(f"{title} = {time:g}", fontsize="medium")
            one.label_outer()
    figure.colorbar(mesh, ax=axes, label="$Q / Q_{max}$", shrink=0.6)

    # A measurement alone multiplies the distribution of x by exp(2xI − 2x²t).
    x, integral = np.linspace(-10, 12, 4001), float(measured.run.record.mean()) * times[-1]
    shifted = x - math.sqrt(2) * _ALPHA
    weights = shifted**2 * np.exp(-(shifted**2) + 2 * x * integral - 2 * x**2 * times[-1])
    variance = float(np.cov(x, aweights=weights, ddof=0))
    last = data.turned.isel(time=-1)
    checks = [
        Check("v_x after measurement alone", variance, float(measured.covariances[0, -1, 0, 0]), allowance=1e-3),
        Check(
            "centre p after rotation alone",
            -math.sqrt(2) * _ALPHA * math.sin(times[-1]),
            float(last.p.weighted(last).mean()),
            allowance=1e-2,
        ),
    ]
    return Drawing(
        "A displaced one-boson state. Measurement squeezes it along x, and rotation only turns it.",
        figure,
        data,
        checks,
    )


def trajectories(effort: Effort) -> Drawing:
    made = ps.simulate(ps.Oscillator(), shots=3, duration=10, seed=effort.seed, keep=["means", "covariances"])
    reach = float(np.abs(made.means).max()) + 3.5
    grid = np.linspace(-reach, reach, 161)
    last = ps.simulate(
        ps.Oscillator(), shots=3, duration=10, seed=effort.seed, keep=["means", "covariances"], times=[10]
    )
    data = xr.Dataset({"husimi": last.husimi(grid, grid).isel(time=0, drop=True), "centre": made.means})
    figure, axes = panels(1, 3, (3.5, 3.6), sharey=True)
    checks = []
    for shot, one in enumerate(axes):
        own = data.husimi.isel(shot=shot)
        mesh = _show(one, own, cmap="Blues", vmin=0)
        one.plot(*data.centre.isel(shot=shot).values.T, color=style.RED, linewidth=0.9, label="path of the centre")
        one.set_title(f"trajectory {shot + 1}, Γt = 10", fontsize="medium")
        one.label_outer()
        # Q is wider than the state by the vacuum's ½.
        width = float(own.x.weighted(own).var()) - 0.5
        checks.append(
            Check(
                f"v_x from Q of trajectory {shot + 1}",
                float(ps.theory.steady_covariances(1).v_x),
                width,
                allowance=3e-3,
            )
        )
    axes[0].legend(loc="upper left", fontsize="small")
    figure.colorbar(mesh, ax=axes, label="$Q / Q_{max}$", shrink=0.8)
    return Drawing(
        "Three trajectories from the vacuum at h0 = Γ end in different places with the same shape.",
        figure,
        data,
        checks,
    )
