"""The weights that turn the readout's window into the value that a quadrature had at the end of the record."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.device import DeviceFit
from postselect.analysis.inference.trials import Setup
from postselect.errors import InputError
from postselect.models.devices.base import TURN, Device, normal_modes
from postselect.records.geometry import Geometry
from postselect.records.readout import ReadoutNoise

#: The variance granted to the other quadratures. It is so large that the weights all but cancel them.
_UNKNOWN = 1e4
#: The detector and the resonator remember the record. The readout starts after this many of their decay times.
_SETTLING = 4


@dataclass(frozen=True, eq=False)
class Readout:
    """`weights` is shaped (mode, sample), and covers the last samples of a trace."""

    weights: Array
    angle: float
    #: What the outcome adds to the conditional variance of each normal mode, and the errors as in `ReadoutNoise`.
    added: Array
    errors: Array
    #: How the part of that which leaks in from other quadratures follows each constant of the fit (constant, mode).
    leak_slopes: Array

    @classmethod
    def design(cls, fit: DeviceFit, setup: Setup, record: int, angle: float) -> Self:
        """Unbiased least squares, for a trace whose first `record` samples are the record."""
        device = fit.device
        skipped = math.ceil(_SETTLING / (TURN * min(device.kappa / 2, device.bandwidth)) / setup.dt)
        if record + skipped >= setup.samples:
            raise InputError(
                f"readout_duration must exceed the {skipped * setup.dt:g} s that the detector takes to settle."
            )
        system = device.quadrature(setup.knobs, angle)
        response, noise, _ = _window(device, setup, record, skipped)
        wanted, others = np.zeros(response.shape[-1]), np.eye(response.shape[-1]) / 2
        wanted[: len(system)] = system
        others[: len(system), : len(system)] = _UNKNOWN * (np.eye(len(system)) - np.outer(system, system))
        signal = response @ wanted
        weights = np.linalg.solve(noise + response @ others @ response.mT, signal[..., None])[..., 0]
        if not np.all((strength := np.sum(weights * signal, axis=1)) > 2 / _UNKNOWN**0.5):
            raise InputError(
                "The final measurement sees next to nothing of the quadrature. Check the readout's strength and gate, "
                "and the local oscillator."
            )
        weights /= strength[:, None]
        group = normal_modes(setup.geometry)[1]

        def figures(device: Device) -> Array:
            """For each mode: the noise of the outcome, its gain, and what leaks into it."""
            response, noise, state = _window(device, setup, record, skipped)
            follows = np.einsum("ms,msn->mn", weights, response)
            gain = follows @ wanted
            leak = np.einsum("mi,mij,mj->m", follows, state, follows) - gain**2 * (state @ wanted @ wanted)
            return np.array([np.einsum("mi,mij,mj->m", weights, noise, weights), gain, leak])[:, group]

        slopes, (noise, _, leak) = fit.slopes(figures), figures(device)
        own = slopes[:, :2].mean(2)
        return cls(weights, angle, noise + leak, own.T @ fit.covariance @ own, slopes[:, 2])

    def noise_given(self, shift: Array, covariance: Array, geometry: Geometry) -> ReadoutNoise:
        """For a run whose own shots show the constants to be shifted from the fit's.

        They count only for the readout's angle. The scale and the noise rest on the reference shots, so that the run's
        variances are measured, and not taken from the model.
        """
        shapes, slopes = normal_modes(geometry)[2], self.leak_slopes.mean(1)
        added = self.added + shift @ self.leak_slopes
        matrix = (shapes[:1] if geometry.periodic else shapes) * added @ shapes.T
        return ReadoutNoise(self.angle, matrix, self.errors + np.diag([slopes @ covariance @ slopes, 0]))

    def outcomes(self, signals: Array, geometry: Geometry) -> Array:
        """From traces (shot, site, time) to (shot, site)."""
        _, group, shapes = normal_modes(geometry)
        modes = shapes.T @ signals[..., -self.weights.shape[1] :]
        return np.einsum("nms,ms->nm", modes, self.weights[group]) @ shapes.T


def _window(device: Device, setup: Setup, record: int, skipped: int) -> tuple[Array, Array, Array]:
    """How the readout's samples follow the state, their own noise, and the state's covariance given the record."""
    chain = setup.chain(device)
    state = chain.part(slice(record)).conditioned()[1]
    rest = replace(chain.part(slice(record, None)), covariance=0 * state)
    noise = rest.moments(skipped)[1]
    return rest.response()[:, skipped:], noise + setup.rounding * np.eye(noise.shape[-1]), state
