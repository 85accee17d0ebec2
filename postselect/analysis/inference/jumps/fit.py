"""Finding the best chain of a given number of levels: its starts, and the memory of its noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.analysis.inference.fitter import Optimum
from postselect.analysis.inference.jumps.chain import Analogue, Chain, Counted, Noise
from postselect.errors import InputError
from postselect.records.discrete import few_values

ORDERS = (0, 1, 2, 4, 8, 16, 32)
#: The search reads so many first samples, and the last fit so many samples times hidden states.
PILOT, _MOST = 2**18, 2**25


@dataclass(frozen=True, eq=False)
class Fitted:
    chain: Chain
    optimum: Optimum

    @property
    def values(self) -> Array:
        return self.optimum.values

    @property
    def noise(self) -> Noise:
        assert isinstance(self.chain, Analogue)
        return self.chain.noise(self.values[self.chain.own_from :])


@dataclass(frozen=True, eq=False)
class Scaling:
    """From a run's records to those of a chain."""

    #: For a record of few values, those values; else None.
    values: Array | None
    level: Array
    spread: Array

    def __call__(self, record: Array) -> Array:
        if self.values is not None:
            return np.searchsorted(self.values, record).astype(np.int8)
        return ((record - self.level[:, None]) / self.spread[:, None]).astype(np.float32)


def scaling_for(record: Array) -> Scaling:
    spread = record.std((0, 2), dtype=float)
    if not spread.all():
        raise InputError(f"record is constant in channel {np.argmin(spread)}, so it has no levels.")
    return Scaling(few_values(record) if record.shape[1] == 1 else None, record.mean((0, 2), dtype=float), spread)


def first_of(record: Array, samples: int) -> Array:
    return record[: max(1, samples // record.shape[2]), :, :samples]


def orders_for(record: Array) -> list[int]:
    return [one for one in ORDERS if 5 * one <= record.shape[2]]


def fit_levels(record: Array, levels: int, *, highest: int = ORDERS[-1], order: int | None = None) -> Fitted:
    """To the pilot of a scaled record. The noise remembers `order` samples, or as many up to `highest` as show."""
    pilot = first_of(record, PILOT)
    if record.dtype.kind != "f":
        chain: Chain = Counted(record, levels)
        return _best(chain, list(_counted_starts(chain)))
    orders = [one for one in orders_for(record) if one <= highest]
    chain = Analogue(pilot, levels, min(1, orders[-1]), orders_for(record)[-1])
    best = _best(chain, list(_analogue_starts(chain)))
    if order is not None:
        return best if order == chain.order else _with_order(best, order)
    failures = 0
    for longer in orders[2:]:
        other = _with_order(best, longer)
        better = _gains(other, best)
        best, failures = other if better else best, 0 if better else failures + 1
        if failures == 2:
            break
    if best.chain.order == 1 and not _gains(best, plain := _with_order(best, 0)):
        return plain
    return best


def on_all(fitted: Fitted, record: Array) -> Fitted:
    """On as much of the record as the memory allows, and with no more samples skipped than its noise needs."""
    chain = replace(
        fitted.chain, record=first_of(record, _MOST // len(fitted.chain.states)), skipped=fitted.chain.order
    )
    values = fitted.values
    if chain.own_from > fitted.chain.own_from:
        values = np.insert(values, chain.of_jumps, np.zeros(chain.levels - 1))
    return Fitted(chain, chain.refined(values, 60))


def without_jumps(fitted: Fitted) -> float:
    """The deviance of the same samples under noise alone, with the longest memory that a chain may have."""
    chain, record = fitted.chain, fitted.chain.record
    if isinstance(chain, Counted):
        counts = np.array(
            [np.sum(record[:, 0] == one, 0 if len(record) >= 30 else None) for one in range(chain.values)]
        )
        return -2 * float(scipy.special.xlogy(counts, counts / counts.sum(0)).sum())
    windows = np.lib.stride_tricks.sliding_window_view(record, chain.skipped + 1, 2).swapaxes(1, 2)
    channels, count = record.shape[1], windows.shape[0] * windows.shape[1]
    products = np.zeros((channels * (chain.skipped + 1) + 1,) * 2)
    for part in np.array_split(windows, max(1, count // 20_000), 0 if len(windows) > windows.shape[1] else 1):
        rows = np.pad(
            part.swapaxes(2, 3).reshape(-1, len(products) - 1).astype(float), ((0, 0), (1, 0)), constant_values=1
        )
        products += rows.T @ rows
    root = np.linalg.cholesky(products / count + 1e-10 * np.eye(len(products)))
    return count * (channels + 2 * float(np.log(root.diagonal()[-channels:]).sum()))


def _gains(rich: Fitted, plain: Fitted) -> bool:
    extra = len(rich.values) - len(plain.values)
    return plain.optimum.deviance - rich.optimum.deviance > scipy.special.chdtri(extra, 1e-3)


def _best(chain: Chain, starts: list[Array]) -> Fitted:
    tried = [chain.refined(one, 6, 1.0) for one in sorted(starts, key=chain.deviance)[:3]]
    return Fitted(chain, chain.refined(min(tried, key=lambda one: one.deviance).values, 30, 0.3))


def _with_order(fitted: Fitted, order: int) -> Fitted:
    chain, noise = replace(fitted.chain, order=order), fitted.noise
    assert isinstance(chain, Analogue)
    lags = np.pad(noise.lags, ((0, 0), (0, order)))[:, :order]
    own = replace(noise, lags=lags, rise=np.pad(noise.rise, (0, chain.rises))[: chain.rises]).packed()
    return Fitted(chain, chain.refined(np.append(fitted.values[: chain.own_from], own), 20, 0.3))


def _paths(chain: Chain) -> Iterator[Array]:
    """Guesses of each sample's level: running means of several widths, cut into clusters along their widest axis."""
    record = chain.record.astype(float)
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(record.swapaxes(0, 1).reshape(record.shape[1], -1))))
    white, samples = (axes / np.sqrt(np.maximum(sizes, 1e-9))).T @ record, record.shape[2]
    sums = np.pad(np.cumsum(white, 2), ((0, 0), (0, 0), (1, 0)))
    for width in [one for one in (1, 3, 9, 27, 81, 243, 729) if 3 * one <= samples or one == 1]:
        low, high = (
            np.maximum(np.arange(samples) - width // 2, 0),
            np.minimum(np.arange(samples) + width // 2 + 1, samples),
        )
        means = ((sums[..., high] - sums[..., low]) / (high - low)).swapaxes(0, 1).reshape(len(sizes), -1)
        for axis in np.linalg.eigh(np.atleast_2d(np.cov(means)))[1].T[::-1][: 1 + (width < 4)]:
            signal = axis @ means
            some, steps = signal[:: max(1, len(signal) // 20_000)], (np.arange(chain.levels) + 0.5) / chain.levels
            for centres in (
                np.quantile(some, steps),
                np.linspace(np.quantile(some, 0.002), np.quantile(some, 0.998), chain.levels),
            ):
                for _ in range(8):
                    index = np.searchsorted((centres[1:] + centres[:-1]) / 2, some)
                    centres = np.sort(
                        (np.bincount(index, some, chain.levels) + centres)
                        / (np.bincount(index, None, chain.levels) + 1)
                    )
                yield np.searchsorted((centres[1:] + centres[:-1]) / 2, signal).reshape(len(record), -1)


def _of_jumps(chain: Chain, path: Array) -> Array:
    count = chain.levels
    moves = np.bincount((path[:, :-1] * count + path[:, 1:]).ravel(), None, count**2).reshape(count, count) + 1
    odds = np.log(moves / moves.diagonal()[:, None])[~np.eye(count, dtype=bool)]
    return np.pad(np.minimum(odds, -0.5), (0, chain.own_from - chain.of_jumps))


def _counted_starts(chain: Chain) -> Iterator[Array]:
    assert isinstance(chain, Counted)
    few = replace(chain, record=first_of(chain.record, PILOT))
    for path in _paths(few):
        seen = np.bincount((path * chain.values + few.record[:, 0]).ravel(), None, chain.levels * chain.values)
        logs = np.log(seen.reshape(chain.levels, -1) + 1 + 0.01 * seen.sum() / chain.levels)
        yield np.append(_of_jumps(chain, path), logs[:, 1:] - logs[:, :1])


def _analogue_starts(chain: Chain) -> Iterator[Array]:
    assert isinstance(chain, Analogue)
    record = chain.record.swapaxes(0, 1).astype(float)
    for path in _paths(chain):
        counts = np.bincount(path.ravel(), None, chain.levels) + 1e-9
        means = np.array([np.bincount(path.ravel(), one.ravel(), chain.levels) / counts for one in record]).T
        left = record - means.T[:, path]
        lags = (
            np.einsum("cst,cst->c", left[..., 1:], left[..., :-1])
            / (np.einsum("cst,cst->c", left, left) + 1e-9)
            * chain.order
        )
        fresh = (left[..., 1:] - lags[:, None, None] * left[..., :-1]).reshape(len(left), -1)
        mixing = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(fresh)) + 1e-6 * np.eye(len(left))))
        np.fill_diagonal(mixing, np.log(mixing.diagonal()))
        noise = Noise(means, np.zeros(chain.levels), mixing, lags[:, None][:, : chain.order], np.zeros(chain.rises))
        yield np.append(_of_jumps(chain, path), noise.packed())
