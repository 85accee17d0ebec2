"""What the routes for discrete outcomes share: their training shots, and predicting each shot without it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from postselect._typing import Array
from postselect.analysis.core.data import Shots
from postselect.analysis.core.passes import map_chunks
from postselect.analysis.design.fitting import Chances, Fit
from postselect.analysis.design.given import detector_of
from postselect.analysis.filters.chances import ChanceFilter
from postselect.records.chunks import spread_shots

_LEAST_TRAINED = 1000


def training_shots(data: Shots, most: int) -> Array:
    """About so many, from all over the run, with each label's and setting's share of them."""
    if (share := max(most, _LEAST_TRAINED) / data.shots) >= 1:
        return np.arange(data.shots)
    cell = data.level * len(data.angles) + data.setting
    cells = np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])
    return np.sort(np.concatenate([one[spread_shots(len(one), max(30, round(share * len(one))))] for one in cells]))


def fields_of(data: Shots, method: str) -> dict[str, Any]:
    """Those that every `ChanceFilter` for these data has."""
    return {
        "method": method,
        "info": {} if "length" in data.run or data.levels else detector_of(data),
        "_sampling": data.sampling,
        "_angles": data.angles,
        "_scale": np.ones(len(data.angles)),
        "_shift": np.zeros(data.angles.shape),
        "_values": data.values,
        "_samples": data.samples,
        "_levels": data.levels,
    }


def cross_chances(data: Shots, filters: Sequence[ChanceFilter], trained: Array) -> Fit:
    """Filter k predicts fold k of the `trained` shots. The last learned from all those, and predicts the rest."""
    *by_fold, final = filters
    fold = np.full(data.shots, -1)
    fold[trained] = data.fold[trained, 0] % max(len(by_fold), 1)
    chunks = [
        one for _, one in map_chunks(data.run, partial(_predict, filters), fold, data.classes, *final._keys(data.run))
    ]
    plain, each, joint, *states = (np.concatenate(one) for one in zip(*chunks, strict=True))
    held_out = each @ final._values
    return Fit(
        final,
        held_out,
        plain[trained] if by_fold else held_out,
        max(len(by_fold), 1),
        by_fold,
        trained=trained if by_fold else None,
        chances=Chances(each, joint, *states),
    )


def _predict(filters: Sequence[ChanceFilter], record: Array, fold: Array, classes: Array, *keys: Array) -> list[Array]:
    found = filters[-1]._predict(record, classes, *keys)
    plain = found[0] @ filters[-1]._values
    for index, one in enumerate(filters[:-1]):
        if (own := fold == index).any():
            for whole, part in zip(
                found, one._predict(record[own], classes[own], *(key[own] for key in keys)), strict=True
            ):
                whole[own] = part
    return [plain, *found]
