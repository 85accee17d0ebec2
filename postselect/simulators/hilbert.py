"""Trajectories of any model on a finite Hilbert space."""

import math

import numpy as np

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.models.conditional import States, batch_size, observed_states
from postselect.models.moving import drawn_kets
from postselect.models.quantum import Operators, cutoff_doubts
from postselect.models.splitting import split
from postselect.models.step_size import choose_substeps
from postselect.simulators.engine import Engine, Request, fill_by_angle
from postselect.simulators.final_measurement import FinalMeasurement

#: How often in a shot the highest levels are looked at. A trajectory that gets there stays for long.
_CUTOFF_CHECKS = 10
#: Steps for which random numbers are drawn at once.
_LONGEST_DRAW = 256


class HilbertEngine(Engine):
    """Every channel is unravelled, so a ket is enough; a finite efficiency then adds noise to the record.

    Only when the states themselves are kept, and the record does not fix them, is it replayed on density matrices.
    """

    def __init__(self, model: Operators, request: Request) -> None:
        super().__init__(request)
        self._mixed = bool(request.keep) and not model.stays_pure
        if model.narrow is not None and not self._mixed and "states" not in request.keep:
            model = model.narrow
        self._model, size = model, model.size
        self.block_size = batch_size(size)
        self._replayed_together = min(batch_size(size**2), self.block_size)
        if self._mixed:
            require_memory(
                200 * size**2 * self._replayed_together, f"Density matrices of {size} states", "Keep nothing."
            )
        require_memory(24 * request.samples * self.block_size * model.sites, "A block of shots", "Use fewer samples.")
        if request.step is None:
            self._substeps = choose_substeps(model, request.dt, request.samples)
        else:
            self._substeps = math.ceil(request.dt / request.step * (1 - 1e-9))
        self._splitting = split(model, request.dt / self._substeps)
        self._final = FinalMeasurement(model)
        self.operators = model.labels
        self.choices = {"engine": "hilbert", "step": self._splitting.step, "states": size}
        if model.ladders:
            self.choices["levels"] = max(ladder.levels for ladder in model.ladders.values())
        self._declare(model.sites)
        self.outputs |= {"outcome": ((model.qubits or model.sites,), float), "at_cutoff": ((), float)}
        if "signals" in request.keep:
            self.outputs["signals"] = ((len(request.edges), model.sites), float)
        if "covariances" in request.keep:
            self.outputs["covariances"] = ((len(request.edges), *[len(self.operators)] * 2), float)
        if "states" in request.keep:
            self.outputs["states"] = ((len(request.edges), *[size] * (1 + self._mixed)), np.complex64)

    def run_block(self, rng: np.random.Generator, angles: Array, out: dict[str, Array], wanted: slice) -> None:
        model, shots, samples = self._model, self.block_size, self.request.samples
        kets = drawn_kets(self._splitting, rng, shots)
        seen = model.efficiency[: model.sites, None]
        out["at_cutoff"][:] = 0
        signals: list[Array] = []
        self._keep(0, None, out, slice(None))
        stretch = max(1, min(math.ceil(samples / _CUTOFF_CHECKS), _LONGEST_DRAW // self._substeps))
        for start in range(0, samples, stretch):
            count = min(stretch, samples - start)
            signal, uniform = kets.noise(rng, count * self._substeps)
            signal, uniform = (one.reshape(count, self._substeps, -1, shots) for one in (signal, uniform))
            for index in range(count):
                kets.draw(signal[index], uniform[index])
                if not self._mixed:
                    self._keep(start + index + 1, kets, out, slice(None))
            signal = signal[:, :, : model.sites]
            if seen.min() < 1:
                noise = rng.standard_normal(signal.shape, np.float32) / math.sqrt(self._splitting.step)
                signal = np.sqrt(seen) * signal + np.sqrt(1 - seen) * noise
            out["record"][:, :, start : start + count] = signal.mean(1).T
            if model.at_cutoff.size:
                np.maximum(out["at_cutoff"], kets.at_cutoff(), out=out["at_cutoff"])
            if self._mixed:
                signals.extend(signal)
        final, uniform = kets.in_model_basis(), rng.random((2, model.sites, shots))
        fill_by_angle(out["outcome"], angles, lambda angle: self._final.sample(final, angle, uniform))
        if (centres := kets.centres) is not None:
            out["outcome"][:, 0] += (centres * np.exp(-1j * angles)).real
        if self._mixed:
            size = self._replayed_together
            for start in range(wanted.start // size * size, wanted.stop, size):
                self._replay(signals, out, slice(start, min(start + size, shots)))

    def _replay(self, signals: list[Array], out: dict[str, Array], rows: slice) -> None:
        states = observed_states(self._splitting, rows.stop - rows.start)
        for edge, sample in enumerate(signals[: max(self.request.edges)], 1):
            for signal in sample:
                states.follow(signal[:, rows])
            self._keep(edge, states, out, rows)

    def _keep(self, edge: int, states: States | None, out: dict[str, Array], rows: slice) -> None:
        if (slot := self.request.slots.get(edge)) is None:
            return
        if states is None:
            held = self._model.initial_density[:, :, None] if self._mixed else self._model.mixture[1]
        else:
            held = states.in_model_basis()
        found = {"states": np.moveaxis(held, -1, 0)}
        if "signals" in self.request.keep:
            found["signals"] = self._model.moments(held, self._model.signals)[0]
        elif self.request.keep != {"states"}:
            found["means"], found["covariances"] = self._model.moments(held)
        if states is not None and (centres := states.centres) is not None:
            assert self._model.frame is not None
            moved = np.column_stack([centres.real, centres.imag])
            shifts = {"means": moved, "signals": 2 * math.sqrt(self._model.frame.gamma) * moved[:, :1]}
            found |= {name: found[name] + shift for name, shift in shifts.items() if name in found}
        for name in self.request.keep:
            out[name][rows, slot] = found[name]

    def doubts(self, shots: dict[str, Array]) -> list[str]:
        return cutoff_doubts(self._model, shots["at_cutoff"])
