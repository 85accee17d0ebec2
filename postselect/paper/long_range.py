"""The filter in space and time, and the ring near its continuum limit."""

import math

import numpy as np
import xarray as xr
from matplotlib import colors

import postselect as ps
from postselect.analysis.display import style
from postselect.paper.drawing import Check, Drawing, Effort, panels, postselected
from postselect.paper.lattice import DISTANCE, POINTS, ring


def filters(effort: Effort) -> Drawing:
    result, near = ring(effort), np.arange(-8, 9)
    sites, dt = result.run.sizes["site"], result.filter.dt
    taps = result.filter.taps().isel(angle=0, lag=slice(100))  # type: ignore[attr-defined]
    learned = taps.reindex(source=near % sites, fill_value=0).values.T / (2 * dt)
    exact = ps.theory.lattice_filters(taps.lag.values, sites, 3)[1][:, near]
    data = xr.Dataset(
        {"theory": (("lag", "r"), exact), "learned": (("lag", "r"), learned)}, {"lag": taps.lag.values, "r": near}
    )
    figure, (left, middle, right) = panels(1, 3, (4.1, 3.3))
    top = float(np.abs(exact).max())
    for axes, name in ((left, "theory"), (middle, "learned")):
        mesh = axes.pcolormesh(
            near, data.lag, data[name], cmap="RdBu_r", norm=colors.AsinhNorm(top / 8, -top, top), rasterized=True
        )
        axes.set_xticks(near[::4])
        axes.set(xlabel=DISTANCE, ylabel="lag T (1/Γ)", title=f"({'a' if axes is left else 'b'}) {name}, $J_0 = 3Γ$")
    figure.colorbar(mesh, ax=[left, middle], label="$K_p(r, T)$", ticks=[-0.1, -0.03, 0, 0.03, 0.1], format="%g")
    misfit = float(np.linalg.norm(learned - exact) / np.linalg.norm(exact))
    checks = [Check("relative distance of the learned K_p from theory", 0, misfit, allowance=effort.choose(0.1, 0.15))]
    far, couplings = np.arange(0, 101), {"20": 2.0025, "45": 2.0005, "∞": 2.0}
    data.coords["distance"], data.coords["j0"] = far, list(couplings.values())
    # With no gap at all, one mode would have no steady state.
    on_lattice = np.array([ps.theory.lattice_filters(10, 8000, j0 + 1e-9)[1][far] for j0 in couplings.values()])
    limits = np.array([ps.theory.continuum_filters(far, 10, j0)[1] for j0 in couplings.values()])
    data["lattice"], data["continuum"] = (("j0", "distance"), on_lattice), (("j0", "distance"), limits)
    for name, own, limit, colour, marker in zip(couplings, on_lattice, limits, style.COLOURS, "osv", strict=False):
        right.plot(far, limit, color=colour, linewidth=1)
        right.plot(far[::4], own[::4], marker, color=colour, markersize=3, label=f"ξ = {name}")
        checks.append(
            Check(
                f"K_p(20, 10/Γ) at ξ = {name}, against the continuum",
                limit[20],
                own[20],
                allowance=0.03 * np.abs(limit).max(),
            )
        )
    right.set(xlabel=DISTANCE, ylabel="$K_p(r, 10/Γ)$", title="(c) lattice, and continuum (lines)")
    right.legend(fontsize="small")
    return Drawing(
        "The filter spreads at the speed √(ΓJ), and has a power-law form when ξ is large.", figure, data, checks
    )


def profile(effort: Effort) -> Drawing:
    # The memory time is 20/Γ, so a shot must last 100/Γ to reach the steady profile.
    shots, sites, dt, keep = effort.choose((30_000, 500, 0.25, "estimates"), (1500, 200, 0.5, "records"))
    result = postselected("lattice", effort, shots, keep, sites=sites, j0=2.0025, duration=100, dt=dt)
    found, distances = result.correlator().isel(distance=slice(81)), np.arange(81)
    theory, short = (ps.theory.lattice_correlators(sites, j0).v_p[distances] for j0 in (2.0025, 3))
    figure, axes = panels(1, 1, (5.5, 3.6))
    axes.plot(distances, short, color=style.GREY, linestyle="--", label="theory, $J_0 = 3Γ$")
    axes.plot(distances, theory, color=style.GREEN, label="theory, ξ = 20")
    axes.errorbar(distances[::2], found.value[::2], found.error[::2], label="recovered", **POINTS | {"markersize": 3})
    axes.set(xlabel=DISTANCE, ylabel="$C^P(r)$")
    axes.legend()
    # Samples dt apart lose a little of the fast modes, most of all on one site.
    allowance = [0.15 * dt**2 / (1 + r) ** 2 for r in distances]
    checks = [
        Check(f"C^P({r})", theory[r], float(found.value[r]), float(found.error[r]), allowance[r])
        for r in (0, 1, 2, 5, 10, 20, 40)
    ]
    length = result.correlation_length() or ps.Estimate(math.nan, math.nan)
    checks.append(Check("ξ", ps.theory.correlation_length(2.0025), length.value, length.error))
    caption = f"{shots} shots of a ring of {sites} sites at J0 = 2.0025 Γ, to Γt = 100."
    return Drawing(caption, figure, found.assign(theory=("distance", theory)), checks)
