"""The likelihood of a model, from the Fourier transforms of a record's segments.

The transform of a segment is that of a periodic record, whose frequencies are independent, plus the free motion of
each component, which makes up for the ends not meeting. The free motion's amplitudes are unknown in each segment, and
are integrated out. That makes Whittle's likelihood exact for lines of any sharpness, with no window, from any start.
Tones and drift are free motions too. Neighbouring frequencies at which the model hardly differs share one bin.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from postselect._typing import Array
from postselect.analysis.inference.fitter import Status, minimise
from postselect.analysis.inference.spectral import matrices as mat
from postselect.analysis.inference.spectral.model import Model, Totals, own_terms
from postselect.analysis.inference.spectral.motions import Resonance
from postselect.analysis.inference.spectral.parts import Grid, Part, Terms
from postselect.analysis.inference.spectral.starts import tilted

#: Of a derivative, as a share of the parameter's scale, and the least that rounding allows.
_STEP, _LEAST_STEP = 1e-6, 1e-12


@dataclass(frozen=True, eq=False)
class Bins:
    """All that the likelihood needs of the data. A source is a detector or a logged input."""

    grid: Grid
    #: The frequencies in each bin.
    counts: Array
    segments: int
    #: (row, source, bin): each segment's mean in each bin times √count, or fewer rows with the same sums of products.
    means: Array
    #: (source, source, bin): the products about those means, summed over the segments.
    scatter: Array
    #: What the free motions were multiplied by when the record was whitened and its transform restored.
    restoring: Array | float = 1.0

    def resolve(self, model: Model, share: float = 0.35) -> bool:
        """Whether each is narrower than this share of its distance from the model's features."""
        features = (one for part in model.parts for one in part.features())
        distances = (np.hypot(self.grid.angle - centre, half) / model.frame.spacing for centre, half in features)
        return all(np.all(self.counts <= np.maximum(share * one, 1)) for one in distances)


class Likelihood:
    def __init__(self, bins: Bins) -> None:
        self.bins = bins
        self._terms: WeakKeyDictionary[Part, Terms] = WeakKeyDictionary()
        self._whole = True
        #: The parts in all models that were evaluated, as a measure of time that is the same on every computer.
        self.work = 0

    def terms(self, part: Part) -> Terms:
        if part not in self._terms:
            self._terms[part] = own_terms(part, self.bins.grid)
        return self._terms[part]

    def at(self, model: Model) -> "Evaluation":
        """It raises `LinAlgError` for a spectrum that is not positive."""
        self.work += len(model.parts)
        return Evaluation(self, model)

    def allowed(self, model: Model) -> Model:
        """The model, with its lines less skewed if they would dip below 0."""
        for share in (0.5, 0.3, 0.0):
            if model.positive(self.bins.grid, [self.terms(one) for one in model.parts]):
                break
            model = model.less_skewed(share)
        return model

    def deviance(self, model: Model) -> float:
        try:
            return self.at(model).deviance
        except np.linalg.LinAlgError:
            return math.inf

    def fit(
        self,
        model: Model,
        free: Collection[Part] | None = None,
        *,
        tolerance: float = 0.1,
        rounds: int = 25,
        test: bool = False,
    ) -> tuple[Model, Status]:
        """Vary the `free` parts, by default all. With `test`, the end is probed for being a minimum."""
        places = [index for index, one in enumerate(model.parts) if free is None or one in free]
        for again in range(3):
            fitted, status = self._descend(
                tilted(model, self.bins.segments) if self._whole else model, places, tolerance, rounds, test
            )
            model = self._floored(fitted) if 0 in places else fitted
            if model is fitted and (again or not test or all(one.tilt is None for one in model.parts)):
                break
        return model, status

    def near(self, model: Model, own: slice, moving: Collection[Part]) -> "Likelihood":
        """Of some bins. Only the `moving` parts' free motions are still fitted."""
        bins, found = self.bins, self.at(model)
        means, restoring = bins.means[..., own].copy(), np.broadcast_to(bins.restoring, bins.counts.shape)[own]
        local = Likelihood(
            Bins(Grid(bins.grid.angle[own]), bins.counts[own], bins.segments, means, bins.scatter[..., own], restoring)
        )
        for part in model.parts:
            terms = Terms(*(None if one is None else one[..., own] for one in self.terms(part)))
            if terms.free is not None and part not in moving:
                motion = np.tensordot(found.amplitudes(part)[0], terms.free, 1)
                means[:, : model.frame.detectors] -= motion * restoring * np.sqrt(bins.counts[own])
                terms = terms._replace(free=None)
            local._terms[part] = terms
        local._whole = False
        return local

    def _floored(self, model: Model) -> Model:
        """A floor that has sunk far below the rest has no slope in its logarithm, and could never rise again."""
        levels = model.floor.values[: model.frame.detectors]
        power = model.totals(self.bins.grid, [self.terms(one) for one in model.parts]).power
        for detector, least in enumerate(np.log(np.abs(mat.diagonal(power)).min(1) / 30 + 1e-300)):
            if levels[detector] < least - 1:
                trial = model.swapped(model.floor, model.floor.having(**{f"level{detector}": least}))
                model = trial if self.deviance(trial) < self.deviance(model) else model
        return model

    def _descend(
        self, model: Model, free: list[int], tolerance: float, rounds: int, test: bool
    ) -> tuple[Model, Status]:
        scales, lower, upper = model.ranges()
        chosen = np.concatenate([np.full(len(one.values), index in free) for index, one in enumerate(model.parts)])
        model = self.allowed(model.with_values(np.where(chosen, np.clip(model.values, lower, upper), model.values)))
        start, chosen = model.values, chosen & (lower < upper)
        latest: dict[bytes, Evaluation] = {}

        def placed(values: Array) -> Model:
            whole = start.copy()
            whole[chosen] = values
            return model.with_values(whole)

        def at(values: Array) -> Evaluation:
            if (key := values.tobytes()) not in latest:
                found = self.at(placed(values))
                latest.clear()
                latest[key] = found
            return latest[key]

        # In a feedback loop the data hold a line so loosely that it could settle in a false well between coarse bins.
        fenced = model.frame.inputs > 0 and self.bins.resolve(model, 0.6)

        def deviance(values: Array) -> float:
            try:
                return math.inf if fenced and not self.bins.resolve(placed(values), 0.6) else at(values).deviance
            except np.linalg.LinAlgError:
                return math.inf

        if not chosen.any():
            return model, "converged"
        found = minimise(
            deviance,
            lambda values: at(values).quadratic(chosen, scales),
            start[chosen],
            scales=scales[chosen],
            bounds=(lower[chosen], upper[chosen]),
            tolerance=tolerance,
            rounds=rounds,
            restarts=3 if test else None,
        )
        return placed(found.values), found.status


class Evaluation:
    """One model on the data. Whitened values are scaled so that each real and imaginary part has the variance 1."""

    def __init__(self, likelihood: Likelihood, model: Model) -> None:
        self._likelihood, self.model = likelihood, model
        self.bins = bins = likelihood.bins
        count, segments = model.frame.detectors, bins.segments
        self.totals: Totals = model.totals(bins.grid, [likelihood.terms(one) for one in model.parts])
        self.whitening = mat.whitening(self.totals.spectrum)
        self._scaling = math.sqrt(2) * self.whitening
        #: From the sources to the whitened record without the inputs' effect.
        self._mixing = self._scaling
        if self.totals.driven is not None:
            self._mixing = np.concatenate([self._scaling, -mat.product(self._scaling, self.totals.driven)], 1)
        self._shape, self._weights = (count, len(bins.counts)), np.sqrt(bins.counts) * bins.restoring
        self._basis, self._triangle = _orthonormal(mat.flat(mat.times(self._scaling, self.totals.free * self._weights)))
        whitened = mat.flat(mat.times(self._mixing, bins.means))
        self._absorbed = whitened @ self._basis.T
        self._left = whitened - self._absorbed @ self._basis
        self._scatter = mat.sandwich(self._mixing, bins.scatter)
        self._misfit = float(
            -4 * segments * np.log(mat.diagonal(self.whitening)).sum(0) @ bins.counts
            + mat.diagonal(self._scatter).sum()
            + np.vdot(self._left, self._left)
        )
        priors = [(one.values - prior[0], prior[1]) for one in model.parts if (prior := one.prior())]
        self._misfit += sum(float(off @ weight @ off) for off, weight in priors)
        volume = np.log(np.abs(self._triangle.diagonal())).sum()
        tilt = sum(float(one.tilt @ one.values) for one in model.parts if one.tilt is not None)
        #: −2 log of the likelihood, up to a constant that depends on the number of free motions.
        self.deviance = self._misfit + segments * (2 * float(volume) + tilt)

    @property
    def score(self) -> float:
        """A deviance by which models with different free motions can be compared.

        Each amplitude is taken as normal, with the variance that it shows, or that of the noise if that is more.
        """
        sizes = np.sum(self._absorbed**2, 0) / self.bins.segments
        return self._misfit + self.bins.segments * float(np.sum(np.minimum(sizes, 1) + np.log(np.maximum(sizes, 1))))

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self._triangle)

    @cached_property
    def _amplitudes(self) -> Array:
        return self._absorbed @ self._inverse.T

    @cached_property
    def _shapes(self) -> dict[Part, slice]:
        found, start = {}, 0
        for part in self.model.parts:
            if (free := self._likelihood.terms(part).free) is not None:
                found[part] = slice(start, start := start + len(free))
        return found

    def amplitudes(self, part: Part) -> tuple[Array, Array]:
        """Of a part's free motions: their values (row, shape), and their covariance in one segment."""
        own = self._shapes[part]
        return self._amplitudes[:, own], self._inverse[own] @ self._inverse[own].T

    @property
    def left(self) -> Array:
        """The whitened products (detector, detector, bin) of what the model leaves of the bins' means."""
        return mat.outer_sum(mat.unflat(self._left, self._shape)) / (2 * self.bins.segments)

    @cached_property
    def leverage(self) -> Array:
        """The share (detector, detector, bin) of a bin's whitened noise that the free motions take up."""
        return mat.outer_sum(mat.unflat(self._basis, self._shape)) / (2 * self.bins.counts)

    def quadratic(self, chosen: Array, scales: Array) -> tuple[Array, Array]:
        """The pull and the information of the `chosen` parameters."""
        pull, information = self._slopes(chosen, scales, expected=True)
        # The expected information of a line that the segments do not resolve is far off, so it is measured. Such lines
        # hardly affect each other, and all are moved at once.
        narrow = [(one, own) for one, own in self.model.places() if isinstance(one, Resonance) and one.narrow]
        rank, measured = np.cumsum(chosen) - 1, information.copy()
        for offset in (0, 1):
            places = [(own.start + offset, own) for _, own in narrow if chosen[own.start + offset]]
            change = np.zeros(len(chosen))
            change[[index for index, _ in places]] = 1e-2 * scales[[index for index, _ in places]]
            if not places or (there := self._moved(change)) is None:
                continue
            asked, fall = chosen.copy(), np.zeros(len(pull))
            if len(places) > 1:
                asked &= np.isin(np.arange(len(chosen)), [k for _, own in places for k in range(own.start, own.stop)])
            fall[asked[chosen]] = pull[asked[chosen]] - there._slopes(asked, scales, expected=False)[0]
            for index, own in places:
                mine = rank[own][chosen[own]] if len(places) > 1 else np.arange(len(pull))
                row = np.zeros(len(pull))
                row[mine] = fall[mine] / change[index]
                row[rank[index]] = max(abs(row[rank[index]]), scales[index] ** -2 / 10)
                measured[rank[index]] = measured[:, rank[index]] = row
        return pull, _positive(measured) if narrow else information

    def _moved(self, change: Array) -> "Evaluation | None":
        try:
            return self._likelihood.at(self.model.with_values(self.model.values + change))
        except np.linalg.LinAlgError:
            return None

    def _slopes(self, chosen: Array, scales: Array, *, expected: bool) -> tuple[Array, Array]:
        bins, totals, count = self.bins, self.totals, self.model.frame.detectors
        size, segments, left = int(chosen.sum()), bins.segments, mat.unflat(self._left, self._shape)
        spectra = np.zeros((size, *totals.power.shape), totals.power.dtype)
        driven = None if totals.driven is None else np.zeros((size, *totals.driven.shape), complex)
        pull, information, row = np.zeros(size), np.zeros((size, size)), 0
        # How the deviance changes with each free motion.
        whitened = 2 * (segments * self._inverse @ self._basis - self._amplitudes.T @ self._left)
        by_shape = mat.times(mat.adjoint(self._scaling), mat.unflat(whitened, self._shape)) * self._weights
        for part, own in self.model.places():
            if not (indices := np.flatnonzero(chosen[own])).size:
                continue
            rows, steps = slice(row, row := row + len(indices)), np.maximum(_STEP * scales[own][indices], _LEAST_STEP)
            values = np.vstack([part.values, part.values + np.eye(len(part.values))[indices] * steps[:, None]])
            steps = (values[1:] - values[0]).sum(1)
            power, gain, free, response = (
                None if one is None else (one[1:] - one[0]) / steps.reshape(-1, *[1] * (one.ndim - 1))
                for one in part.terms(values, bins.grid)
            )
            if power is not None:
                spectra[rows] = totals.gain * power
            if gain is not None:
                spectra[rows] = (gain / self._likelihood.terms(part).gain)[:, None, None] * totals.spectrum
            if response is not None and driven is not None:
                driven[rows] = response * self.model.lag(bins.grid)
            if free is not None and part in self._shapes:
                pull[rows] -= mat.flat(free) @ mat.flat(by_shape[None, self._shapes[part]])[0] / 2
                if expected and np.mean(self._absorbed[:, self._shapes[part]] ** 2) * len(left) > 20 * segments * (
                    power is not None
                ):
                    information[rows, rows] += self._of_free_motion(part, free)
            if part.tilt is not None:
                pull[rows] -= segments * part.tilt[indices] / 2
            if prior := part.prior():
                pull[rows] -= (prior[1] @ (part.values - prior[0]))[indices]
                information[rows, rows] += prior[1][np.ix_(indices, indices)]
        changes = mat.sandwich(self.whitening, spectra)
        excess = (
            self._scatter
            + mat.outer_sum(left)
            - 2 * segments * bins.counts * (np.eye(count)[..., None] - self.leverage)
        )
        pull += mat.flat(changes) @ mat.flat(excess[None])[0] / 2
        if expected:
            weighted = mat.flat(changes * np.sqrt(bins.counts * (1 - mat.diagonal(self.leverage).mean(0)).clip(0)))
            information += segments * weighted @ weighted.T
        if driven is not None:
            inputs, responses = bins.means[:, count:], mat.product(self._scaling, driven)
            # The products of what is left with the inputs, and of the inputs with each other.
            shared = np.einsum("rcf,ruf->cuf", left, inputs.conj()) + mat.product(self._mixing, bins.scatter[:, count:])
            pull += mat.flat(responses) @ mat.flat(shared[None])[0]
            if expected:
                power = mat.outer_sum(inputs) + bins.scatter[count:, count:]
                weighted = np.einsum("pcuf,uvf->pcvf", responses, power)
                # In a feedback loop the inputs follow the earlier noise, which ties the response to the spectrum.
                tie = mat.flat(responses) @ mat.flat(np.einsum("pcdf,duf->pcuf", changes, shared)).T
                information += mat.flat(responses) @ mat.flat(weighted).T + tie + tie.T
                information = _positive(information)
        return pull, information

    def _of_free_motion(self, part: Part, slopes: Array) -> Array:
        """The information that a large free motion, such as a tone or a ring-down, holds on its own parameters."""
        moved = mat.flat(mat.times(self._scaling, slopes.reshape(-1, *self._shape) * self._weights))
        moved -= moved @ self._basis.T @ self._basis
        amplitudes = self._amplitudes[:, self._shapes[part]]
        products = (moved @ moved.T).reshape(*slopes.shape[:2], *slopes.shape[:2])
        return np.einsum("ajbk,jk->ab", products, amplitudes.T @ amplitudes)

    def covariance(self, *, measured: bool = True) -> Array:
        """Of all parameters. One that the data do not fix gets an error of several scales, and a fixed one none.

        With `measured`, the errors of unresolved lines come from the deviance itself.
        """
        scales, lower, upper = self.model.ranges()
        chosen, found = lower < upper, np.zeros((len(scales),) * 2)
        unit = np.outer(scales[chosen], scales[chosen])
        # Finite bounds count as knowledge: they keep a parameter that has run against one from spoiling the others.
        known = np.maximum(12 * (scales / np.where(chosen, upper - lower, 1))[chosen] ** 2, 1e-3)
        information, factor = self.quadratic(chosen, scales)[1], np.ones(len(scales))
        for line, own in self.model.places():
            for index in (own.start, own.start + 1) if isinstance(line, Resonance) and line.narrow and measured else ():
                if chosen[index]:
                    error = information.diagonal()[np.count_nonzero(chosen[:index])] ** -0.5
                    factor[index] = error / self._reach(index, min(error, 3 * scales[index]), both=index == own.start)
        information *= np.outer(factor[chosen], factor[chosen])
        found[np.ix_(chosen, chosen)] = np.linalg.inv(information * unit + np.diag(known)) * unit
        return found

    def _reach(self, index: int, guess: float, *, both: bool) -> float:
        """Half of the change that raises the deviance by 4. For an unresolved line that is no parabola."""
        found, values = [], self.model.values
        for sign in (1, -1)[: 1 + both]:
            step = 2 * guess
            for _ in range(8):
                moved = self.model.with_values(values + sign * step * (np.arange(len(values)) == index))
                rise = float(np.clip(self._likelihood.deviance(moved) - self.deviance, 0.4, 400))
                step *= (4 / rise) ** 0.5
                if 3.3 < rise < 4.8:
                    break
            found.append(step / 2)
        return float(np.mean(found))


def _orthonormal(rows: Array) -> tuple[Array, Array]:
    """Orthonormal rows B and an upper triangle R, with rows = Rᵀ B."""
    if not len(rows):
        return rows, np.zeros((0, 0))
    basis, triangle = scipy.linalg.qr(rows.T, mode="economic", check_finite=False)
    if triangle.shape[0] < len(rows) or not np.all(np.abs(triangle.diagonal()) > 0):
        raise np.linalg.LinAlgError("The free motions are not independent.")
    return basis.T, triangle


def _positive(information: Array) -> Array:
    """With any negative curvature turned round."""
    unit = np.sqrt(np.abs(information.diagonal())) + 1e-150
    sizes, vectors = np.linalg.eigh(information / unit / unit[:, None])
    return (vectors * np.abs(sizes)) @ vectors.T * unit * unit[:, None]
