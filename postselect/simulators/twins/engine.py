"""The voltages on the digitizers' inputs, shot after shot."""

import numpy as np

from postselect._compiled import compiled
from postselect._resources import require_memory
from postselect._typing import Array
from postselect.models.devices.base import Device, normal_modes
from postselect.models.devices.knobs import Clock, Knobs
from postselect.records.geometry import Geometry
from postselect.simulators.engine import Engine, Request

#: Where the amplifiers saturate. It keeps an unstable setting from overflowing.
_RAIL = 1e3
_PIECES = 64


class VoltageEngine(Engine):
    """Simulates each normal mode through its innovations, which takes one random number a sample.

    `mixing` takes the sites' signals to the channels, and `offsets` is added there.
    """

    def __init__(
        self, device: Device, knobs: Knobs, clock: Clock, geometry: Geometry, mixing: Array, offsets: Array
    ) -> None:
        super().__init__(Request(clock.dt, clock.samples))
        sites = geometry.sites
        require_memory(
            clock.samples * sites * 400 + 64 * sites**2, f"The twin of {geometry}", "Use fewer sites or samples."
        )
        hops, self._group, shapes = normal_modes(geometry)
        with np.errstate(all="ignore"):
            chain = device.chain(knobs, clock, hops, pieces=_PIECES)
            arrays = (chain.flows, chain.conditioned()[0], chain.rows, chain.mean, mixing @ shapes, offsets[:, None])
            self._flows, self._kicks, self._rows, self._mean, self._mixing, self._offsets = (
                np.ascontiguousarray(one, np.float32) for one in arrays
            )
        self._kinds = chain.kinds
        self.block_size = int(np.clip(2**19 // (sites * clock.samples) // 16 * 16, 16, 64))
        self._declare(sites)

    def run_block(self, rng: np.random.Generator, angles: Array, out: dict[str, Array], wanted: slice) -> None:
        shots, sites, samples = out["record"].shape
        modes = rng.standard_normal((sites, samples, shots), np.float32)
        _evolve(self._flows, self._kinds, self._kicks, self._rows, self._mean, self._group, modes)
        if not np.abs(modes[:, -1]).max() < _RAIL:
            np.clip(np.nan_to_num(modes, copy=False, nan=_RAIL), -_RAIL, _RAIL, out=modes)
        flat = modes.reshape(sites, -1)
        volts = (self._mixing * flat if sites == 1 else self._mixing @ flat) + self._offsets
        out["record"][:] = volts.reshape(modes.shape).transpose(2, 0, 1)


@compiled
def _evolve(flows: Array, kinds: Array, kicks: Array, rows: Array, mean: Array, group: Array, values: Array) -> None:
    """Replace unit innovations (mode, sample, shot) by the samples that they lead to."""
    size, shots = mean.shape[1], values.shape[2]
    state, moved = np.empty((size, shots), np.float32), np.empty((size, shots), np.float32)
    for mode in range(len(group)):
        kind_of_mode = group[mode]
        for i in range(size):
            state[i] = mean[kind_of_mode, i]
        for t in range(len(kinds)):
            kind, sample = kinds[t], values[mode, t]
            for i in range(size):
                kick = kicks[t, kind_of_mode, i]
                for s in range(shots):
                    moved[i, s] = kick * sample[s]
                for j in range(size):
                    flow = flows[kind, kind_of_mode, i, j]
                    if flow != 0:
                        for s in range(shots):
                            moved[i, s] += flow * state[j, s]
            state, moved = moved, state
            # Only the detector's filter, which is last in the state, is sampled.
            first, second = rows[t, size - 2], rows[t, size - 1]
            for s in range(shots):
                sample[s] = first * state[size - 2, s] + second * state[size - 1, s]
