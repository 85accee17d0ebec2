"""A learned nonlinear filter, for systems whose conditional mean is not linear in the record."""

import copy
import itertools
import warnings
from typing import Any

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.core.data import Shots
from postselect.analysis.design.fitting import Fit, Options, cross_apply
from postselect.analysis.design.foresight import Foresight
from postselect.analysis.design.given import detector_of
from postselect.analysis.design.time_basis import octave_basis
from postselect.analysis.filters.base import FeatureFilter
from postselect.analysis.filters.linear import level_of, training_features
from postselect.analysis.filters.network import LAYERS, NetworkFilter, RegressorFilter
from postselect.errors import InputError
from postselect.records.chunks import first_records

MOST_SOURCES = 4
_COMPONENTS, _FOLDS, _WIDTH = 10, 5, 64
_TRAINING_SHOTS = 100_000
#: The weights' penalty, against the squared error summed over all shots.
_PRIOR = 20.0
#: Learning rates, and the passes over the shots at each.
_SCHEDULE = ((8e-3, 25), (2e-3, 10), (4e-4, 5))


def fit(data: Shots, options: Options) -> Fit:
    if data.sampling.sources > MOST_SOURCES:
        raise InputError(
            f"The nonlinear filter takes up to {MOST_SOURCES} sites or channels, and this is {data.sampling}."
        )
    if options.regressor is not None and not all(
        callable(getattr(options.regressor, name, None)) for name in ("fit", "predict")
    ):
        raise InputError("regressor must have the methods fit(X, y) and predict(X), as scikit-learn's do.")
    return Inputs(data).fit(options.regressor)


class Inputs:
    """The strongest patterns in the part of the records that a linear filter remembers. No outcome steers them."""

    def __init__(self, data: Shots) -> None:
        self._data, pilot = data, first_records(data.run, 2_000_000, least=64)
        self._level = level_of(pilot)
        pilot -= pilot.mean(0)
        rows = (pilot / (pilot.std((0, 2), keepdims=True) + 1e-300)).reshape(-1, data.samples)
        if not rows.any():
            raise InputError("record is the same in every shot: it holds no signal and no noise.")
        weight = np.exp(-np.arange(data.samples)[::-1] / _memory(rows))
        rich = octave_basis(rows, min(320, max(16, len(rows) // 4)))
        _, sizes, patterns = np.linalg.svd(rows @ rich, full_matrices=False)
        # What does not stand out of the detector's noise still gets a little room.
        floor = np.quantile(sizes, 0.25) ** 2
        signal = np.sqrt(np.where(sizes**2 > 2 * floor, sizes**2 - floor, 1e-4 * floor))
        self._basis = np.linalg.svd(weight[:, None] * (rich @ patterns.T) * signal, full_matrices=False)[0][
            :, :_COMPONENTS
        ]
        features = training_features(data, self._basis, self._level, _TRAINING_SHOTS)
        # One unit for a site, so that the regressor leans less on weak patterns.
        self._unit = np.repeat(features.std(0, dtype=float).max(1) / 1.3 + 1e-30, self._basis.shape[1])
        self._centre = features.mean(0, dtype=float).ravel()
        self._inputs = (features.reshape(len(features), -1) - self._centre) / self._unit

    def look_nonlinear(self, linear: Fit) -> bool:
        """Whether squares and cubes of the strongest inputs explain some of what the linear filter leaves."""
        data, components = self._data, self._basis.shape[1]
        shots = np.flatnonzero(data.setting[: len(self._inputs)] == 0)
        # Where every channel may bear on the first outcome, they take turns.
        turns = np.arange(self._inputs.shape[1]).reshape(-1, components)[: 1 if data.sampling.plain else None]
        own = self._inputs[shots][:, turns.T.ravel()[:4]]
        products = (one for degree in (2, 3) for one in itertools.combinations_with_replacement(own.T, degree))
        design = np.column_stack([np.ones(len(own)), own, *(np.prod(one, axis=0) for one in products)])
        if len(shots) < 20 * design.shape[1]:
            return False
        nonlinear = np.linalg.qr(design)[0][:, 1 + own.shape[1] :]
        left = (data.outcome - linear.held_out)[shots, 0]
        return bool(np.sum((left @ nonlinear) ** 2) > left.var() * scipy.special.chdtri(nonlinear.shape[1], 1e-5))

    def fit(self, regressor: Any = None) -> Fit:
        data, trained = self._data, len(self._inputs)
        members = []
        for setting in range(len(data.angles)):
            chosen = [
                (data.setting[:trained] == setting) & (data.fold[:trained, 0] % _FOLDS != k) for k in range(_FOLDS)
            ]
            pairs = [(self._inputs[rows], data.outcome[:trained][rows]) for rows in chosen]
            members.append(
                [
                    _train(*pair, seed) if regressor is None else _fit_own(regressor, *pair)
                    for seed, pair in enumerate(pairs)
                ]
            )
        shared: dict[str, Any] = {
            "method": "nonlinear",
            "info": {
                "inputs": self._inputs.shape[1],
                "regressor": "network" if regressor is None else type(regressor).__name__,
            }
            | detector_of(data),
            "_sampling": data.sampling,
            "_angles": data.angles,
            "_scale": np.ones(len(data.angles)),
            "_shift": np.zeros(data.angles.shape),
            "_basis": self._basis,
            "_level": self._level,
            "_centre": self._centre,
            "_unit": self._unit,
        }

        def filter_of(part: slice) -> FeatureFilter:
            chosen: list[Any] = [row[part] for row in members]
            if regressor is not None:
                return RegressorFilter(_regressors=chosen, **shared)
            return NetworkFilter(
                _layers={name: np.array([[one[name] for one in row] for row in chosen]) for name in LAYERS}, **shared
            )

        # The filter to keep is the mean of the folds' own.
        filters = [*(filter_of(slice(k, k + 1)) for k in range(_FOLDS)), filter_of(slice(None))]
        return cross_apply(data, filters, shared_features=True, trained=trained)


def _memory(rows: Array) -> float:
    """Twice the decay time of the filter that foresees the records, in samples."""
    energy = np.zeros(1)
    if rows.shape[1] > 3:
        foresight = Foresight.of(rows := rows[:5000])
        energy = sum((taps[::-1] ** 2 for _, taps in foresight.filters(foresight.features(rows))), energy)
    return float(4 * energy @ (np.arange(len(energy)) + 1) / energy.sum()) if energy.any() else rows.shape[1] / 2


def _fit_own(regressor: Any, inputs: Array, outcome: Array) -> list[Any]:
    copies = [copy.deepcopy(regressor) for _ in outcome.T]
    for one, target in zip(copies, outcome.T, strict=True):
        one.fit(inputs, target)
    return copies


def _train(inputs: Array, outcome: Array, seed: int) -> dict[str, Array]:
    """A network on what a linear fit leaves, held back more strongly the fewer the shots."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPRegressor

    line = np.linalg.lstsq(np.column_stack([inputs, np.ones(len(inputs))]), outcome, rcond=1e-8)[0]
    left = outcome - inputs @ line[:-1] - line[-1]
    spread, batch = left.std(0) + 1e-300, min(256, len(inputs))
    network = MLPRegressor(
        hidden_layer_sizes=(_WIDTH, _WIDTH),
        alpha=_PRIOR * batch / len(inputs),
        batch_size=batch,
        warm_start=True,
        n_iter_no_change=10**6,
        random_state=np.random.RandomState(seed),
    )
    target = (left / spread).astype(np.float32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        # scikit-learn turns Ctrl-C into this warning, and would return half a network.
        warnings.filterwarnings("error", "Training interrupted")
        try:
            for rate, passes in _SCHEDULE:
                network.set_params(
                    learning_rate_init=rate, max_iter=round(passes * np.clip(24_000 / len(inputs), 0.5, 3))
                )
                network.fit(inputs.astype(np.float32), target if target.shape[1] > 1 else target[:, 0])
        except UserWarning:
            raise KeyboardInterrupt from None
    (first, second, last), (first_bias, second_bias, last_bias) = network.coefs_, network.intercepts_
    arrays = (first, first_bias, second, second_bias, last * spread, last_bias * spread + line[-1], line[:-1])
    return dict(zip(LAYERS, arrays, strict=True))
