"""The likelihood of records and outcomes under a `Family`, with its exact derivatives."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from postselect._typing import Array
from postselect.analysis.inference.fitter import Optimum, minimise
from postselect.analysis.inference.sme.terms import DETECTOR, DYNAMIC, FINAL, Family
from postselect.models.qubits import algebra
from postselect.models.qubits.detector import Detector
from postselect.models.qubits.equation import Equation, Grid
from postselect.models.qubits.loops import LEAST_CHANCE, Stepper, Swept

#: Shots are summed in about so many groups for each term, whose scatter gives the information.
_GROUPS_A_TERM, _LEAST_GROUPS, _MOST_ENTRIES = 8, 400, 30_000_000
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Cases:
    """Shots, with channels and inputs scaled to about 1."""

    record: Array
    start: Array
    level: Array
    setting: Array
    #: The number of the joint outcome.
    observed: Array

    def __len__(self) -> int:
        return len(self.start)

    def part(self, rows: Array | slice) -> Self:
        return type(self)(*(getattr(self, one.name)[rows] for one in fields(self)))

    @property
    def counts(self) -> Array:
        return self.record.shape[2] - self.start


@dataclass(frozen=True, eq=False)
class Likelihood:
    family: Family
    cases: Cases
    grid: Grid
    #: (setting, qubit)
    axes: Array

    def on(self, rows: Array | slice) -> Self:
        return replace(self, cases=self.cases.part(rows))

    def signals(self, detector: Detector) -> tuple[Array, Array, Array]:
        """The detector's stages, of which the last also holds the inputs."""
        record, channels = self.cases.record, self.family.shape.channels
        centred, fresh, white = detector.stages(record[:, :channels], self.cases.start)
        return (
            centred,
            fresh,
            white if record.shape[1] == channels else np.concatenate([white, record[:, channels:]], 1),
        )

    def deviances(self, many: Array) -> Array:
        """For rows of values that share their detector."""
        family, cases, detector = self.family, self.cases, self.family.detector(many[0])
        signals, equations = self.signals(detector)[2], family.equation(many)
        white = signals[:, : family.shape.channels]
        noise = np.einsum("sct,sct->s", white, white).sum(dtype=float) - 2 * detector.log_jacobian(cases.counts).sum()
        found = np.sum(((many - family.centres) / family.widths) ** 2, axis=1) + noise
        with np.errstate(all="ignore"):
            tables, effects = equations.tables(self.grid), equations.effects(self.axes)
            for index in range(len(many)):
                if not np.abs(tables[index]).max() < 1e30:
                    found[index] = np.inf
                    continue
                stepper = Stepper(tables[index], equations.sources, self.grid)
                swept = stepper.sweep(signals, cases.start, equations.first[index][cases.level])
                chances = np.einsum("sd,sd->s", effects[index][cases.setting, cases.observed], swept.last)
                found[index] -= 2 * (swept.log_likelihood.sum() + np.log(np.maximum(chances, 0) + LEAST_CHANCE).sum())
        return np.where(np.isfinite(found), found, np.inf)

    def deviance(self, values: Array) -> float:
        try:
            return float(self.deviances(values[None])[0])
        except np.linalg.LinAlgError:
            return np.inf

    def linearise(self, values: Array, free: Array, *, bending: bool = True) -> tuple[Array, Array]:
        """The pull and the information of the `free` terms, without their priors."""
        family, cases = self.family, self.cases
        detector, equation, terms = family.detector(values), family.equation(values), np.flatnonzero(free)
        stages, stepper = self.signals(detector), Stepper.of(equation, self.grid)
        count = max(_LEAST_GROUPS, min(_GROUPS_A_TERM * len(terms), _MOST_ENTRIES // stepper.tables.size))
        edges = np.unique(np.linspace(0, len(cases), count + 1).astype(int))
        effect = equation.effects(self.axes)[cases.setting, cases.observed]
        swept = stepper.sweep(stages[2], cases.start, equation.first[cases.level], effect, edges=edges)
        scores, curvature = np.zeros((len(edges) - 1, len(values))), np.zeros((len(values),) * 2)

        def moved(slots: tuple[str, ...]) -> tuple[Array, Equation, Array] | None:
            own = terms[np.isin(family.slot[terms], slots)]
            steps = _STEP * family.scales[own]
            return (
                (own, family.equation(values + steps[:, None] * np.eye(len(values))[own]), steps) if own.size else None
            )

        if found := moved(DYNAMIC):
            own, others, steps = found
            slopes = (others.tables(self.grid) - stepper.tables).reshape(len(own), -1) / steps[:, None]
            scores[:, own] = swept.by_tables.reshape(len(scores), -1) @ slopes.T.astype(np.float32)
        if found := moved(FINAL):
            own, others, steps = found
            slopes = (others.effects(self.axes) - equation.effects(self.axes)) / steps[:, None, None, None]
            weight = swept.last / (np.einsum("sd,sd->s", effect, swept.last) + LEAST_CHANCE)[:, None]
            scores[:, own] = _by_cell(weight, cases.setting * slopes.shape[2] + cases.observed, edges, slopes)
        if found := moved(("first",)):
            own, others, steps = found
            scores[:, own] = _by_cell(
                swept.by_first, cases.level, edges, (others.first - equation.first) / steps[:, None, None]
            )
            curvature[np.ix_(own, own)] = bending * self._bending(values, own, swept.by_first)
        own = terms[np.isin(family.slot[terms], DETECTOR)]
        scores[:, own] = np.add.reduceat(self._of_the_detector(detector, own, stages, swept), edges[:-1])
        scores = scores[:, terms]
        centred = scores - np.diff(edges)[:, None] * scores.sum(0) / len(cases)
        return scores.sum(0), centred.T @ centred + curvature[np.ix_(terms, terms)]

    def _bending(self, values: Array, own: Array, by_first: Array) -> Array:
        """A pure first state is a turning point of its terms, where only this curvature holds them."""
        family, size = self.family, self.family.shape.size
        found, roots = np.zeros((len(own), len(own))), family.root(values)
        level, component = np.divmod([np.argmax(family.terms[one].array) for one in own], size**2)
        for index in np.unique(level):
            shots = self.cases.level == index
            slope = size * algebra.matrix(by_first[shots].sum(0, dtype=float)) - shots.sum() * np.eye(size)
            against = algebra.of_eigenvalues(np.abs, slope) / 2 - slope / 2
            operators = algebra.basis(size)[component[level == index]] / size
            block = 2 * np.einsum("ab,ibc,jca->ij", against, operators, operators).real
            found[np.ix_(level == index, level == index)] = block / np.sum(np.abs(roots[index]) ** 2)
        return found

    def _of_the_detector(self, detector: Detector, own: Array, stages: tuple[Array, ...], swept: Swept) -> Array:
        """(shot, term)."""
        (centred, fresh, signals), cases, channels = stages, self.cases, self.family.shape.channels
        white, shots, mixing = signals[:, :channels], np.arange(len(cases)), detector.mixing.astype(np.float32)
        by_white = swept.by_samples[:, :channels] - white
        by_fresh = by_white * mixing[0, 0] if channels == 1 else mixing.T @ by_white
        at_first = by_fresh[shots, :, cases.start]
        by_fresh[shots, :, cases.start] *= detector.first_factor
        scores = np.empty((len(cases), len(own)))
        for column, term in zip(scores.T, (self.family.terms[one] for one in own), strict=True):
            channel, *other = np.unravel_index(np.argmax(term.array), term.array.shape)
            back = by_fresh[:, channel]
            match term.slot:
                case "gain":
                    column[:] = np.einsum("st,st->s", by_white[:, channel], white[:, channel]) + cases.counts
                case "mixing":
                    column[:] = mixing[channel, channel] * np.einsum(
                        "st,st->s", by_white[:, channel], fresh[:, other[0]]
                    )
                case "lags":
                    column[:] = -np.einsum("st,st->s", back[:, other[0] + 1 :], centred[:, channel, : -other[0] - 1])
                case "first_shift":
                    places = cases.start + other[0]
                    column[:] = -back[shots, np.minimum(places, back.shape[1] - 1)] * (places < back.shape[1])
                case "first_factor":
                    column[:] = at_first[:, channel] * fresh[shots, channel, cases.start] + 1
                case _:
                    lags, places = detector.lags[channel], cases.start[:, None] + np.arange(detector.lags.shape[1])
                    early = back[shots[:, None], np.minimum(places, back.shape[1] - 1)] * (places < back.shape[1])
                    column[:] = (lags.sum() - 1) * back.sum(1) - early @ np.cumsum(lags[::-1])[::-1]
        return scores

    def with_priors(self, values: Array, free: Array) -> tuple[Array, Array]:
        pull, information = self.linearise(values, free)
        weights = self.family.widths[free] ** -2.0
        return pull - (values - self.family.centres)[free] * weights, information + np.diag(weights)

    def refined(self, values: Array, free: Array, *, rounds: int = 40, tolerance: float = 0.2) -> Optimum:
        """Its values are those of all terms, and its information that of the free ones."""
        family = self.family

        def whole(own: Array) -> Array:
            found = values.copy()
            found[free] = own
            return found

        optimum = minimise(
            lambda own: self.deviance(whole(own)),
            lambda own: self.with_priors(whole(own), free),
            values[free],
            scales=family.scales[free],
            bounds=(family.lower[free], family.upper[free]),
            tolerance=tolerance,
            rounds=rounds,
            restarts=None,
        )
        return replace(optimum, values=whole(optimum.values))


def _by_cell(weights: Array, cell: Array, edges: Array, slopes: Array) -> Array:
    """For each group, the sum of its shots' weights (shot, component) times their cell of each term's slopes."""
    flat = slopes.reshape(len(slopes), -1)
    cells = flat.shape[1] // weights.shape[1]
    index = np.repeat(np.arange(len(edges) - 1), np.diff(edges)) * cells + cell
    sums = np.column_stack([np.bincount(index, one, (len(edges) - 1) * cells) for one in weights.T])
    return sums.reshape(len(edges) - 1, -1) @ flat.T
