"""The weights that turn the readout's window into the value that a quadrature had at the end of the record."""

import math
from collections import deque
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
    noise: ReadoutNoise

    @classmethod
    def design(cls, fit: DeviceFit, setup: Setup, record: int, angle: float) -> Self:
        """Unbiased least squares, for a trace whose first `record` samples are the record."""
        device = fit.device
        skipped = math.ceil(_SETTLING / (TURN * min(device.kappa / 2, device.bandwidth)) / setup.dt)
        if record + skipped >= setup.samples:
            raise InputError(
                f"readout_duration must exceed the {skipped * setup.dt:g} s that the detector takes to settle."
            )
        turned = angle + device.monitored_angle(setup.knobs)
        system = np.array([math.cos(turned), math.sin(turned)]) @ device.quadratures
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
        _, group, shapes = normal_modes(setup.geometry)

        def figures(device: Device) -> Array:
            """For each mode, the outcome's gain, and what it adds to the conditional variance."""
            response, noise, state = _window(device, setup, record, skipped)
            follows = np.einsum("ms,msn->mn", weights, response)
            gain = follows @ wanted
            seen = np.einsum("mi,mij,mj->m", follows, state, follows) + np.einsum(
                "mi,mij,mj->m", weights, noise, weights
            )
            return np.array([gain, seen - gain**2 * (state @ wanted @ wanted)])[:, group]

        errors = fit.changes(lambda device: figures(device).mean(1)[::-1])
        matrix = shapes * figures(device)[1] @ shapes.T
        return cls(weights, ReadoutNoise.of(angle, matrix, errors.T @ errors, setup.geometry))

    def outcomes(self, signals: Array, geometry: Geometry) -> Array:
        """From traces (shot, site, time) to (shot, site)."""
        _, group, shapes = normal_modes(geometry)
        modes = shapes.T @ signals[..., -self.weights.shape[1] :]
        return np.einsum("nms,ms->nm", modes, self.weights[group]) @ shapes.T


def _window(device: Device, setup: Setup, record: int, skipped: int) -> tuple[Array, Array, Array]:
    """How the readout's samples follow the state, their own noise, and the state's covariance given the record."""
    chain = setup.chain(device)
    state = deque(replace(chain, kinds=chain.kinds[:record], rows=chain.rows[:record]).kalman(), 1)[0].covariance
    rest = replace(chain, kinds=chain.kinds[record:], rows=chain.rows[record:], covariance=0 * state)
    noise = rest.moments()[1][:, skipped:, skipped:]
    return rest.response()[:, skipped:], noise + setup.rounding * np.eye(noise.shape[-1]), state
