"""Whether what a model leaves of a record still follows the logged inputs."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from postselect.analysis.inference.spectral import matrices as mat
from postselect.analysis.inference.spectral.proposals import Leftover

_MOST_LAGS, _CHANCE = 512, 1e-4
#: A share of the noise that is too small to matter.
_SLIGHT = 0.005


class Dependence(NamedTuple):
    passed: bool
    #: Of the noise's variance, which the inputs' past could still explain.
    share: float


def unexplained(leftover: Leftover) -> Dependence:
    """Only the inputs' past counts, since in a feedback loop their future follows the noise by design."""
    summary, frame = leftover.summary, leftover.found.model.frame
    count, whitening = frame.detectors, summary.spread(leftover.found.whitening)
    inverse = mat.product(mat.adjoint(whitening), whitening)
    pulls = mat.product(inverse, summary.power[:count, count:])
    weights = mat.diagonal(inverse)[:, None] * mat.diagonal(summary.power[count:, count:])
    lags, sides = min(_MOST_LAGS, frame.length // 8), 2 - frame.paired
    whole = np.zeros((2, count, frame.inputs, frame.length), complex)
    whole[..., summary.segments.index[summary.kept]] = pulls, weights
    products, overlaps = (one[..., :lags].reshape(-1, lags) for one in frame.length * scipy.fft.ifft(whole))
    products, overlaps = (products, overlaps) if frame.paired else (2 * products.real, 2 * overlaps.real)
    gained = freedom = 0.0
    for product, overlap in zip(products, overlaps, strict=True):
        gaps = np.subtract.outer(np.arange(lags), np.arange(lags))
        sizes, vectors = np.linalg.eigh(np.where(gaps < 0, overlap[np.abs(gaps)].conj(), overlap[np.abs(gaps)]))
        used = sizes > 1e-6 * sizes[-1]
        gained += float(np.sum(np.abs(product @ vectors[:, used].conj()) ** 2 / sizes[used])) * (3 - sides)
        freedom += int(used.sum()) * (3 - sides)
    gained *= summary.bins.segments
    share = max(0.0, gained - freedom) / (2 * len(summary.kept) * summary.bins.segments * count)
    return Dependence(
        not freedom or gained < scipy.special.chdtri(freedom, _CHANCE) or share < _SLIGHT, min(share, 1.0)
    )
