"""The projective measurement that ends a shot in Hilbert space."""

import numpy as np

from postselect._compiled import compiled
from postselect._typing import Array
from postselect.models.quantum import Operators, joint_eigenbasis


class FinalMeasurement:
    def __init__(self, model: Operators) -> None:
        self._model = model
        self._bases: dict[float, tuple[Array, Array]] = {}

    def sample(self, kets: Array, angle: float, uniform: Array) -> Array:
        """Outcomes (shot, site) for kets (size, shot), from uniform numbers shaped (2, site, shot)."""
        model = self._model
        if model.site_factors is not None:
            return self._site_by_site(kets, angle, uniform, model.site_factors)
        if angle not in self._bases:
            values, basis = joint_eigenbasis(model.quadratures(angle), model.size)
            self._bases[angle] = np.rint(values) if model.qubits else values, basis
        values, basis = self._bases[angle]
        return values.T[_pick(np.abs(kets.T @ basis.conj()) ** 2, uniform[0, 0])]

    def _site_by_site(self, kets: Array, angle: float, uniform: Array, factors: tuple[int, ...]) -> Array:
        """Measure one ladder's quadrature, collapse the rest, and go on to the next."""
        shots = kets.shape[1]
        rest = np.moveaxis(kets.reshape(*self._model.dims, shots), (-1, *factors), range(len(factors) + 1))
        outcomes = []
        for factor, choice, offset in zip(factors, *uniform, strict=True):
            ladder = self._model.ladders[factor]
            values, amplitudes, width = ladder.readout
            rest = rest.reshape(shots, ladder.levels, -1) * np.exp(-1j * angle * np.arange(ladder.levels))[:, None]
            # The triangular factor gives the same marginal as the whole state, with at most `levels` columns.
            thin = np.asarray(np.linalg.qr(rest.mT, mode="r")) if rest.shape[2] > ladder.levels else rest.mT
            parts = np.concatenate([thin.real, thin.imag], axis=1, dtype=np.float32)
            waves = (parts.reshape(-1, ladder.levels) @ amplitudes.T.astype(np.float32)).reshape(shots, -1, len(values))
            picked = _pick(np.einsum("skv,skv->sv", waves, waves), choice)
            outcomes.append(values[picked] + width * (offset - 0.5))
            rest = (amplitudes[picked, None] @ rest)[:, 0]
        return np.column_stack(outcomes)


@compiled
def _pick(weights: Array, uniform: Array) -> Array:
    """For each row of weights, an index drawn in proportion to them."""
    picked = np.zeros(len(weights), np.int64)
    for row in range(len(weights)):
        left = 0.0
        for weight in weights[row]:
            left += weight
        left *= uniform[row]
        while picked[row] < weights.shape[1] - 1 and left >= weights[row, picked[row]]:
            left -= weights[row, picked[row]]
            picked[row] += 1
    return picked
