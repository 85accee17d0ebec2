"""A model's state over time: moments, states and Husimi distributions."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import numpy.typing as npt
import xarray as xr

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.errors import InputError
from postselect.models.quantum import Operators
from postselect.models.systems.base import Equations

_DIMENSIONS = {"means": ("operator",), "covariances": ("operator", "operator2"), "states": ("state", "state2")}
KEPT = tuple(_DIMENSIONS)


class Evolution:
    """The hidden truth of a model at some times. Made by `unconditional`; `Trajectories` adds a `shot` dimension.

    >>> ps.unconditional(ps.Oscillator(), [0, 1]).covariances.shape
    (2, 2, 2)
    """

    def __init__(
        self,
        equations: Equations,
        arrays: Mapping[str, Array],
        times: Sequence[float],
        operators: Sequence[str],
        leading: tuple[str, ...] = ("time",),
    ) -> None:
        self._equations = equations
        self._hidden = xr.Dataset(
            {name: ((*leading, *_DIMENSIONS[name])[: array.ndim], array) for name, array in arrays.items()},
            coords={"time": list(times), "operator": list(operators), "operator2": list(operators)},
        )

    def __repr__(self) -> str:
        return f"<Evolution: {', '.join(map(str, self._hidden.data_vars))} at {self._hidden.sizes['time']} times>"

    @property
    def means(self) -> xr.DataArray:
        """Means of the quadratures, or of each qubit's x, y and z, over `time` and `operator`."""
        return self._kept("means")

    @property
    def covariances(self) -> xr.DataArray:
        """Their symmetrised covariances, over `time`, `operator` and `operator2`."""
        return self._kept("covariances")

    @property
    def states(self) -> xr.DataArray:
        """Kets over `time` and `state`, in the model's own basis. Mixed states have `state2` as well."""
        return self._kept("states")

    def husimi(self, x: npt.ArrayLike, p: npt.ArrayLike, *, mode: int = 0) -> xr.DataArray:
        """The Husimi distribution Q of one mode, which is a smooth picture of its state in the plane of x and p.

        A spin's sphere is laid flat around its initial direction, keeping areas.

        Args:
            x: The grid's positions, in quantum units.
            p: Its momenta.
            mode: The oscillator, counted from 0.

        Returns:
            A data array (time, x, p), with `shot` in front for trajectories. It is normalised so that ∫ Q dx dp = 1.

        Raises:
            InputError: If the "states" were not kept, or for a Gaussian model the "means" and "covariances".
        """
        grid = xr.Dataset(coords={"x": np.ravel(x).astype(float), "p": np.ravel(p).astype(float)})
        count = math.prod(self._hidden.sizes.get(name, 1) for name in ("shot", "time"))
        require_memory(48 * count * grid.x.size * grid.p.size, f"{count} distributions", "Keep fewer shots or times.")
        if isinstance(self._equations, Operators):
            found = self._husimi_of_states(self._equations, grid, mode)
        else:
            found = self._gaussian_husimi(grid, mode)
        return found.transpose(..., "time", "x", "p").rename("husimi")

    def _gaussian_husimi(self, grid: xr.Dataset, mode: int) -> xr.DataArray:
        modes = self._hidden.sizes["operator"] // 2
        if mode not in range(modes):
            raise InputError(f"mode must be from 0 to {modes - 1}, got {mode!r}.")
        i, j = mode, mode + modes
        d_x, d_p = (axis - self.means.isel(operator=k, drop=True) for axis, k in ((grid.x, i), (grid.p, j)))
        v_x, u, v_p = (
            self.covariances.isel(operator=a, operator2=b, drop=True) + (a == b) / 2
            for a, b in ((i, i), (i, j), (j, j))
        )
        determinant = v_x * v_p - u**2
        exponent = (v_p * d_x**2 - 2 * u * d_x * d_p + v_x * d_p**2) / determinant
        return math.e ** (-exponent / 2) / (2 * np.pi * determinant**0.5)

    def _husimi_of_states(self, model: Operators, grid: xr.Dataset, mode: int) -> xr.DataArray:
        if mode not in model.ladders:
            raise InputError(f"mode must be an oscillator of the model, one of {sorted(model.ladders)}; got {mode!r}.")
        ladder, states = model.ladders[mode], self.states
        template = states.isel(state=0, state2=0, missing_dims="ignore")
        shape = (math.prod(model.dims[:mode]), ladder.levels, math.prod(model.dims[mode + 1 :]))
        coherent = ladder.coherent((grid.x + 1j * grid.p).values.ravel() / math.sqrt(2))
        rows = []
        for state in states.values.reshape(template.size, -1):
            if "state2" in states.dims:
                reduced = np.einsum("aibajb->ij", state.reshape(shape * 2))
            else:
                reduced = np.tensordot(state.reshape(shape), state.reshape(shape).conj(), ((0, 2), (0, 2)))
            rows.append(np.sum(coherent.conj() @ reduced * coherent, axis=1).real)
        values = np.reshape(rows, (*template.shape, grid.x.size, grid.p.size)) * (1 + 1 / ladder.atoms) / (2 * np.pi)
        return xr.DataArray(values, dims=(*template.dims, "x", "p"), coords={**template.coords, **grid.coords})

    def _kept(self, name: str) -> xr.DataArray:
        if name == "states":
            require_states(self._equations)
        if name not in self._hidden:
            raise InputError(f"The {name} were not kept. Pass keep={name!r} to simulate.")
        return self._hidden[name]


def require_states(equations: Equations) -> None:
    if not isinstance(equations, Operators):
        raise InputError(
            "A Gaussian state is held as its means and covariances, so there are no states to keep. Give an "
            "Oscillator a number of levels to simulate it in Fock space."
        )
