"""Trajectories of a lattice, one normal mode at a time and exact at every sample interval."""

import math

import numpy as np

from postselect._compiled import compiled
from postselect._resources import require_memory
from postselect._typing import Array
from postselect.models.gaussian import quadrature_labels
from postselect.models.normal_modes import NormalModes
from postselect.models.statespace.kalman import kalman_steps
from postselect.models.statespace.system import LinearSystem
from postselect.simulators.engine import Engine, Request, fill_by_angle

_STRETCH_SAMPLES = 2**16
#: Records are turned to (site, time) this many samples at a time: short pieces are slow to write.
_LONGEST_WRITE = 256


class NormalModeEngine(Engine):
    """Two shots are the real and imaginary parts of one complex field, so one FFT takes both to real space.

    They are independent because opposite momenta have the same frequency.
    """

    def __init__(self, model: NormalModes, request: Request) -> None:
        super().__init__(request)
        sites, samples = model.geometry.sites, request.samples
        kept = request.edges if "covariances" in request.keep else ()
        require_memory(
            64 * sites * samples + 32 * sites**2 * (len(kept) + 2 * bool(kept)),
            f"The covariances of {sites} sites over {samples} samples",
            "Use fewer sites, samples or kept times.",
        )
        self._model = model
        self.operators = quadrature_labels(sites)
        self.block_size = 2 * int(np.clip(2**21 // (sites * samples), 1, 128))
        self.choices = {"engine": "momentum" if model.shapes is None else "normal modes"}
        self._declare(sites)

        def tabulate(batch: LinearSystem) -> Array:
            sampled = batch.sampled(request.dt)
            columns = [np.concatenate([sampled.transition, sampled.readout], axis=1).reshape(-1, 6)]
            covariances = {0: batch.covariance}
            for edge, step in enumerate(kalman_steps(sampled.intervals(samples), batch.covariance), 1):
                root = np.sqrt(step.innovation[:, 0])
                columns += [step.gain[..., 0] * root, root]
                if edge == samples or edge in request.slots:
                    covariances[edge] = step.covariance
            return np.hstack(columns + [covariances[edge].reshape(-1, 4) for edge in (samples, *kept)])

        flow, gains, covariances = np.split(model.solve(tabulate), [6, 6 + 3 * samples], axis=1)
        self._flow = np.ascontiguousarray(flow.T, np.float32)
        self._gains = np.ascontiguousarray(gains.T, np.float32).reshape(samples, 3, sites)
        self._final, *history = covariances.reshape(sites, -1, 2, 2).transpose(1, 0, 2, 3).copy()
        if kept:
            self.shared["covariances"] = np.stack([model.covariance(one) for one in history])

    def run_block(self, rng: np.random.Generator, angles: Array, out: dict[str, Array], wanted: slice) -> None:
        shots, sites, samples = out["record"].shape
        if "means" in out and 0 in self.request.slots:
            out["means"][:, 0] = 0
        means = np.zeros((shots // 2, 2, 2, sites), np.float32)  # (pair, x or p, real or imaginary, mode)
        buffer = np.empty((min(samples, _LONGEST_WRITE), sites), np.complex64)
        for pair, mean in enumerate(means):
            both = {name: array[2 * pair : 2 * pair + 2] for name, array in out.items()}
            for start in range(0, samples, len(buffer)):
                field = buffer[: samples - start]
                self._fill(rng, field, start, mean, both.get("means"))
                _unpair(field, both["record"], start)
        noise = rng.standard_normal(means[:, 0].shape)
        fill_by_angle(out["outcome"], angles, lambda angle: self._measure(angle, means, noise))

    def _fill(self, rng: np.random.Generator, field: Array, start: int, mean: Array, kept: Array | None) -> None:
        """Make a pair's samples (time, site) from sample `start` on, in stretches that fit the cache."""
        length = max(1, _STRETCH_SAMPLES // field.shape[1])
        history = np.empty((0 if kept is None else min(length, len(field)), *mean.shape), np.float32)
        for offset in range(0, len(field), length):
            part, first = field[offset : offset + length], start + offset
            gains = self._gains[first : first + len(part)]
            _advance(self._flow, gains, *_normal_pairs(rng, part.shape), mean, part.view(np.float32), history)
            if not np.may_share_memory(in_sites := self._model.to_sites(part), part):
                part[:] = in_sites
            if kept is not None:
                for edge in self.request.slots.keys() & range(first + 1, first + len(part) + 1):
                    kept[:, self.request.slots[edge]] = self._in_sites(history[None, edge - first - 1]).reshape(2, -1)

    def _measure(self, angle: float, means: Array, noise: Array) -> Array:
        row = np.array([math.cos(angle), math.sin(angle)])
        return self._in_sites(np.tensordot(means, row, (1, 0)) + np.sqrt(self._final @ row @ row) * noise)

    def _in_sites(self, pairs: Array) -> Array:
        """From (pair, ..., real or imaginary, mode) to (shot, ..., site)."""
        field = self._model.to_sites(pairs[..., 0, :] + 1j * pairs[..., 1, :])
        return np.stack([field.real, field.imag], axis=1).reshape(-1, *field.shape[1:])


def _normal_pairs(rng: np.random.Generator, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Box and Muller's two normal numbers, as −radius²/2, a cosine and a sine. They reach 6.7 standard deviations.

    NumPy vectorises these functions, and not its own generator of normal numbers, which takes four times as long.
    """
    bits = rng.bit_generator.random_raw(math.prod(shape)).view(np.uint32).reshape(2, *shape)
    log, angle = _uniforms(bits)
    return np.log(log, out=log), np.cos(angle), np.sin(angle, out=angle)


@compiled
def _uniforms(bits: Array) -> Array:
    """The first half in (0, 1], and the second in [0, 2π]."""
    numbers = np.empty(bits.shape, np.float32)
    for half, scale in enumerate((np.float32(2.0**-32), np.float32(2 * math.pi * 2.0**-32))):
        source, target = bits[half].ravel(), numbers[half].ravel()
        for index in range(len(source)):
            target[index] = (np.float32(source[index]) + np.float32(0.5)) * scale
    return numbers


@compiled
def _advance(
    flow: Array, gains: Array, log: Array, cosine: Array, sine: Array, mean: Array, field: Array, history: Array
) -> None:
    """Step the conditional means of a pair of shots, and write their samples as complex numbers (time, mode)."""
    sites = flow.shape[1]
    radius, samples = np.empty(sites, np.float32), np.empty((2, sites), np.float32)
    for t in range(len(gains)):
        for q in range(sites):
            radius[q] = np.sqrt(np.abs(log[t, q] + log[t, q]))
        for part in range(2):
            x, p, y, wave = mean[0, part], mean[1, part], samples[part], sine[t] if part else cosine[t]
            for q in range(sites):
                noise, old_x, old_p = radius[q] * wave[q], x[q], p[q]
                x[q] = flow[0, q] * old_x + flow[1, q] * old_p + gains[t, 0, q] * noise
                p[q] = flow[2, q] * old_x + flow[3, q] * old_p + gains[t, 1, q] * noise
                y[q] = flow[4, q] * old_x + flow[5, q] * old_p + gains[t, 2, q] * noise
            if len(history):
                for q in range(sites):
                    history[t, 0, part, q], history[t, 1, part, q] = x[q], p[q]
        row = field[t]
        for q in range(sites):
            row[2 * q], row[2 * q + 1] = samples[0, q], samples[1, q]


@compiled
def _unpair(field: Array, records: Array, start: int) -> None:
    """From complex (time, site) to a stretch of two records (site, time)."""
    length, sites = field.shape
    for site in range(sites):
        real, imaginary = records[0, site, start:], records[1, site, start:]
        for t in range(length):
            real[t], imaginary[t] = field[t, site].real, field[t, site].imag
