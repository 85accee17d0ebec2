"""The ring at J0 = 3Γ and J = Γ: its correlators, and their recovery."""

from typing import Any

import numpy as np
import xarray as xr

import postselect as ps
from postselect.analysis.display import style
from postselect.paper.drawing import TIME, Check, Drawing, Effort, panels, postselected

POINTS: dict[str, Any] = {"fmt": "o", "color": style.RED, "markersize": 4, "capsize": 2}
DISTANCE = "distance r (sites)"


def ring(effort: Effort) -> ps.Result:
    if "ring" not in effort.shared:
        shots, sites, keep = effort.choose((30_000, 500, "estimates"), (4000, 48, "records"))
        effort.shared["ring"] = postselected("lattice", effort, shots, keep, sites=sites)
    return effort.shared["ring"]


def correlators(effort: Effort) -> Drawing:
    # Nothing goes round a ring of this size by Γt = 10.
    model, times, sites = ps.Lattice(sites=100), np.linspace(0, 10, effort.choose(101, 41)), 100
    evolutions = {
        "conditional": ps.simulate(model, shots=1, seed=effort.seed, keep="covariances", times=times).covariances[0],
        "unconditional": ps.unconditional(model, times).covariances,
    }
    data = xr.Dataset(coords={"time": times, "distance": np.arange(31)})
    for name, covariances in evolutions.items():
        data[f"{name}_x"] = ("time", "distance"), covariances.values[:, 0, :31]
        data[f"{name}_p"] = ("time", "distance"), covariances.values[:, sites, sites : sites + 31]
    figure, axes = panels(2, 2)
    for distance, (one, label) in enumerate(zip(axes[0], ("$C^P_{11}$", "$C^P_{12}$"), strict=True)):
        one.plot(times, data.unconditional_p[:, distance], "--", color=style.ORANGE, label="unconditional")
        one.plot(times, data.conditional_p[:, distance], color=style.BLUE, label="conditional")
        one.set(xlabel=TIME, ylabel=label)
    for one, name, last in zip(axes[1], evolutions, (8, 30), strict=True):
        shown = data.isel(time=-1).sel(distance=slice(int(name == "unconditional"), last))
        one.plot(shown.distance, shown[f"{name}_p"], "o-", color=style.GREEN, markersize=4, label="$C^P$")
        one.plot(shown.distance, shown[f"{name}_x"], "x:", color=style.PURPLE, markersize=5, label="$C^X$")
        one.set(xlabel=DISTANCE, ylabel=f"{name}, at Γt = 10")
    for one in axes.flat:
        one.legend(fontsize="small")
    steady = ps.theory.lattice_correlators(sites, 3)
    heated = np.fft.ifft(ps.theory.unconditional_covariances(10, ps.theory.dispersion(sites, 3)).v_p).real
    theories = {
        "conditional_p": ("C^P", steady.v_p),
        "conditional_x": ("C^X", steady.v_x),
        "unconditional_p": ("unconditional C^P", heated),
    }
    checks = [
        Check(f"{label}({distance})", theory[distance], float(data[name][-1, distance]), allowance=1e-3)
        for name, (label, theory) in theories.items()
        for distance in (0, 1)
    ]
    return Drawing(
        "From the vacuum, the conditional correlators settle while the unconditional variance grows.",
        figure,
        data,
        checks,
    )


def postselection(effort: Effort) -> Drawing:
    result, distances = ring(effort), np.arange(9)
    theory = ps.theory.lattice_correlators(result.run.sizes["site"], 3).v_p[distances]
    cells, found = result.binned_pair(0, 1, 20).table, result.correlator().isel(distance=distances)
    binned = [result.binned(200).variance, *(result.binned_pair(0, int(r), 30).covariance for r in distances[1:])]
    data = xr.merge([cells.rename(error="covariance_error"), found])
    data["binned"], data["binned_error"] = (
        ("distance", one) for one in np.transpose([(one.value, one.error) for one in binned])
    )
    figure, (left, middle, right) = panels(1, 3, (3.9, 3.2))
    mesh = left.pcolormesh(cells.centre, cells.centre2, cells.shots.where(cells.shots > 0).T, cmap="viridis")
    figure.colorbar(mesh, ax=left, label="shots in a bin")
    left.set(xlabel="estimator of $p_1$", ylabel="estimator of $p_2$", title="(a) 20 × 20 bins")
    for axes, first, title in ((middle, 0, "(b) profile"), (right, 1, "(c) close up")):
        axes.plot(distances[first:], theory[first:], color=style.GREEN, label="theory")
        axes.errorbar(
            distances[first:], data.binned[first:], data.binned_error[first:], label="bins of one pair", **POINTS
        )
        pooled = POINTS | {"fmt": "s", "color": "black", "markersize": 3}
        axes.errorbar(
            distances[first:] + 0.15, found.value[first:], found.error[first:], label="all pairs, no bins", **pooled
        )
        axes.set(xlabel=DISTANCE, ylabel="$C^P(r)$", title=title)
        axes.legend(fontsize="small")
    # Samples 0.05 apart add 8e-4 on one site.
    checks = [
        Check(f"C^P({r}), all pairs", theory[r], float(found.value[r]), float(found.error[r]), 1e-3) for r in range(5)
    ]
    checks += [Check(f"C^P({r}), bins of one pair", theory[r], binned[r].value, binned[r].error) for r in (1, 2)]
    return Drawing(
        f"{result.shots} shots of a ring of {result.run.sizes['site']} sites, with a learned filter.",
        figure,
        data,
        checks,
    )
