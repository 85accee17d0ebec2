"""Trajectories of any quadratic model, exact at every sample interval."""

import numpy as np

from postselect._resources import require_memory
from postselect._typing import Array
from postselect.errors import InputError
from postselect.models.gaussian import GaussianModel, linear_system, outcome_rows, quadrature_labels
from postselect.models.statespace.kalman import kalman_steps
from postselect.models.statespace.system import matrix_root
from postselect.simulators.engine import Engine, Request, fill_by_angle


class GaussianEngine(Engine):
    """The covariance is solved once for all shots. A sample then costs one random number a site."""

    def __init__(self, model: GaussianModel, request: Request) -> None:
        super().__init__(request)
        system = linear_system(model)
        sites, size = system.readout.shape
        kept = len(request.edges) * ("covariances" in request.keep)
        require_memory(
            8 * (request.samples * (size + sites) * sites + (kept + 40) * size**2),
            f"The covariances of {model.modes} coupled mode(s) over {request.samples} samples",
            "Use fewer modes, samples or kept times.",
        )
        self._model = model
        self.operators = quadrature_labels(model.modes)
        self.block_size = int(np.clip(2**21 // (sites * request.samples), 16, 1024))
        self.choices = {"engine": "gaussian"}
        self._declare(sites)

        sampled = system.sampled(request.dt)
        # A step takes the mean m and unit noise e to (m', y) = from_mean m + from_noise e.
        self._from_mean = np.vstack([sampled.transition, sampled.readout])
        self._from_noise: list[Array] = []
        history = {0: system.covariance}
        wanted = set(request.edges) if kept else set()
        previous = None
        with np.errstate(over="ignore", invalid="ignore"):
            for edge, step in enumerate(kalman_steps(sampled.intervals(request.samples), system.covariance), 1):
                if step is not previous:
                    if not np.isfinite(step.covariance).all():
                        raise InputError("The model is unstable: its covariance overflows within one shot.")
                    root = np.linalg.cholesky(step.innovation)
                    from_noise, previous = np.vstack([step.gain @ root, root]), step
                self._from_noise.append(from_noise)
                if edge in wanted:
                    history[edge] = step.covariance
        self._final_covariance = step.covariance
        self._final_roots: dict[float, Array] = {}
        if kept:
            self.shared["covariances"] = np.stack([history[edge] for edge in request.edges])

    def run_block(self, rng: np.random.Generator, angles: Array, out: dict[str, Array], wanted: slice) -> None:
        shots, sites, _ = out["record"].shape
        start = linear_system(self._model).mean
        mean = np.repeat(start[:, None], shots, axis=1)
        slots = self.request.slots if "means" in out else {}
        record = np.empty((self.request.samples, sites, shots), np.float32)
        if 0 in slots:
            out["means"][:, slots[0]] = start
        for index, from_noise in enumerate(self._from_noise):
            joint = self._from_mean @ mean + from_noise @ rng.standard_normal((sites, shots))
            mean, record[index] = joint[:-sites], joint[-sites:]
            if index + 1 in slots:
                out["means"][:, slots[index + 1]] = mean.T
        out["record"][:] = record.T
        noise = rng.standard_normal((sites, shots))
        fill_by_angle(out["outcome"], angles, lambda angle: self._measure(angle, mean, noise))

    def _measure(self, angle: float, mean: Array, noise: Array) -> Array:
        rows = outcome_rows(self._model, angle)
        if angle not in self._final_roots:
            self._final_roots[angle] = matrix_root(rows @ self._final_covariance @ rows.T)
        return (rows @ mean + self._final_roots[angle] @ noise).T
