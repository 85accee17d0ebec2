"""The full conditional covariance from three or more final quadratures, and what follows from it."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.fft
import xarray as xr

from postselect._typing import Array
from postselect.analysis.core.check import Check, warnings_of
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.estimators.bounds import state_checks
from postselect.analysis.estimators.covariances import chosen_sites, covariance_of, spectrum_of
from postselect.analysis.estimators.residuals import Residuals, Sample
from postselect.errors import InputError
from postselect.models.symplectic import mode_entropy, nearest_pure, on_one_site, pure_part, symplectic_values

#: Each draw has a mirror image, so n of them give an error to 1/√n: 2 % here, and 7 % on a lattice of more than
#: `_FEW_SITES`, where a draw costs too much for more.
_DRAWS, _DRAWS_IF_LARGE, _FEW_SITES = 2000, 200, 16
#: Up to this many sites, the purity of a lattice that is not uniform comes from its whole covariance.
_MOST_SITES = 64

Sites = int | Sequence[int]
_ENTROPY = "An upper bound on the trajectories' mean entropy, for any states: none has more than the Gaussian one."
#: What each figure proves, whatever the filter, if the outcomes are in quantum units and their noise is known.
CERTIFIED = {
    "purity": "A lower bound on the trajectories' mean purity only if their states are Gaussian.",
    "squeezing_db": "A lower bound on the squeezing of the trajectories' mean covariance, for any states.",
    "entropy": _ENTROPY,
    "entropy_as_measured": _ENTROPY,
    "if_pure": "No bound. It is an estimate for a pure Gaussian state.",
    "negativity": "Above 0 it proves entanglement in some trajectories, for any states. Its size is a lower bound only "
    "for Gaussian states that share one covariance.",
}


def determines_state(angles: Array) -> bool:
    """Whether every site ends in three different quadratures. `angles` is shaped (setting, site)."""
    if len(angles) < 3 or np.isnan(angles).any():
        return False
    patterns = np.unique(angles, axis=1)
    return bool(np.all(np.linalg.matrix_rank(on_one_site(patterns.T), tol=1e-3) == 3))


class GaussianState:
    """The Gaussian state with the trajectories' mean covariance. It is `Result.state`.

    The outcomes must be in quantum units, with ½ for the vacuum. Where all sites end in the same quadrature, ⟨xᵢpⱼ⟩
    cannot be told from ⟨xⱼpᵢ⟩. They are taken to be equal, as they are when the hopping is real and all sites are
    measured alike. A `sites` argument is a list, or a number of sites counted from site 0. Errors come from
    resampling the shots.

    >>> run = ps.simulate(ps.Oscillator(), shots=900, measure="all", seed=1).run
    >>> 0.8 < ps.analyze(run, method="wiener").state.purity.value < 1.2
    True
    """

    def __init__(self, settings: list[Residuals], pure: bool = False) -> None:
        self._pure = pure
        self._settings, self._angles = settings, settings[0].data.angles
        self._geometry = settings[0].data.sampling.geometry
        self._resampled = partial(_resampled, _DRAWS if self._geometry.sites <= _FEW_SITES else _DRAWS_IF_LARGE)
        self._cache: dict[bytes, Array] = {}

    def __repr__(self) -> str:
        return f"<GaussianState of {self._geometry}: purity {self.purity} a site, squeezing {self.squeezing} dB>"

    def covariance(self, sites: Sites | None = None) -> xr.Dataset:
        """The symmetrised covariance matrix of some sites' x and p.

        Args:
            sites: A list of sites, or a number of them counted from site 0. The default is all.

        Returns:
            A dataset with `value` and `error` (operator, operator2), in quantum units. All x come before all p.

        Raises:
            InputError: If a site does not exist, or is named twice.
        """
        chosen = chosen_sites(sites, self._geometry.sites)
        draws, labels = self._draws(chosen), [f"{name}{site}" for name in "xp" for site in chosen]
        dims = ("operator", "operator2")
        return xr.Dataset({"value": (dims, draws[0]), "error": (dims, draws[1:].std(0))}, dict.fromkeys(dims, labels))

    @cached_property
    def purity(self) -> Estimate | None:
        """An `Estimate` of Tr ρ² of the whole system, to the power 1/sites.

        It is None for more than 64 sites that are not uniform.
        """
        if self._geometry.periodic:
            v_x, u, v_p = np.moveaxis(self._spectra @ np.linalg.pinv(on_one_site(self._angles[:, 0])).T, -1, 0)
            areas = 4 * (v_x * v_p - u**2)
            # Momenta are merged until each band is known to a tenth. The bias of its logarithm is then 0.1²/2, and
            # what the correction below leaves of that is of the order 0.1⁴.
            noise = float(areas[1:].var(0).max() / areas[0].mean() ** 2)
            bands = np.array_split(areas, int(np.clip(0.01 * areas.shape[1] / noise, 1, areas.shape[1])), axis=1)
            logs = np.sum([np.log(np.maximum(one.mean(1), 1e-3)) * one.shape[1] for one in bands], 0) / areas.shape[1]
        elif self._geometry.sites <= _MOST_SITES:
            logs = np.linalg.slogdet(2 * self._draws(np.arange(self._geometry.sites)))[1] / self._geometry.sites
        else:
            return None
        # Noise lowers a log determinant, by as much again in each draw. That holds to second order in the noise, so a
        # third of the correction joins the error. `benchmarks/error_bars.py` measures the coverage that results.
        purity = math.exp(-(2 * logs[0] - logs[1:].mean()) / 2)
        return Estimate(purity, purity * math.hypot(logs[1:].std(), (logs[0] - logs[1:].mean()) / 3) / 2)

    @property
    def looks_pure(self) -> bool:
        """Whether the purity is known to 2 % and lies within three errors of 1."""
        purity = self.purity
        return purity is not None and purity.error < 0.02 and abs(purity.value - 1) < 3 * purity.error

    @cached_property
    def _spectra(self) -> Array:
        """Draws of the conditional variances, shaped (draw, momentum, setting)."""
        return np.stack([self._resampled(spectrum_of(one), one.setting) for one in self._settings], axis=-1)

    def _purified(self, sites: Array) -> Array:
        """Draws of these sites' covariance, in the pure state that is nearest to the whole measured one."""
        geometry = self._geometry
        if not geometry.periodic:
            rows = np.append(sites, sites + geometry.sites)
            return pure_part(self._draws(np.arange(geometry.sites)))[:, rows][:, :, rows]
        grid = nearest_pure(self._spectra, self._angles[:, 0]).reshape(-1, *geometry.shape, 2, 2)
        profile = scipy.fft.ifftn(grid, axes=range(1, grid.ndim - 2)).real.reshape(len(grid), -1, 2, 2)
        return _as_matrices(profile[:, geometry.separation(sites[:, None], sites)])

    @cached_property
    def _one_site(self) -> Array:
        """Draws of a site's 2 by 2 covariance, averaged over the sites."""
        if np.ptp(self._angles, axis=1).max() > 1e-6:
            return self._draws(np.zeros(1, int))
        variances = [self._resampled(one.variance, one.setting) for one in self._settings]
        return (np.linalg.pinv(on_one_site(self._angles[:, 0])) @ variances).T[:, [[0, 1], [1, 2]]]

    @property
    def squeezing(self) -> Estimate:
        """How far a site's quietest quadrature lies below the vacuum, in dB. The sites are averaged first.

        It is NaN if that variance cannot be told from 0.
        """
        quietest = _spread(2 * np.linalg.eigvalsh(self._one_site)[:, 0])
        if not quietest.value > 2 * quietest.error:
            return Estimate(math.nan, math.nan)
        return Estimate(-10 * math.log10(quietest.value), 10 / math.log(10) * quietest.error / quietest.value)

    def entropy(self, sites: Sites, *, order: int = 1, pure: bool | None = None) -> Estimate:
        """The entropy of a block of sites.

        It measures entanglement only if the whole state is pure, and the slightest mixedness adds much to it.

        Args:
            sites: A list of sites, or a number of them counted from site 0.
            order: 1 for von Neumann's entropy, or 2 for Rényi's second.
            pure: True states that the whole state is pure, and gives the entropy of the nearest pure state. That is
                several times more precise, and too low if the state is mixed. The default is what `analyze` was told.

        Returns:
            An `Estimate` in nats.

        Raises:
            InputError: If a site does not exist, or if `pure` is asked of over 64 sites that are not uniform.
        """
        if order not in (1, 2):
            raise InputError(f"order must be 1 or 2, got {order!r}.")
        pure, chosen = self._pure if pure is None else pure, chosen_sites(sites, self._geometry.sites)
        if pure and self.purity is None:
            raise InputError(f"pure needs the whole state, which is known for up to {_MOST_SITES} sites that differ.")
        values = symplectic_values(self._purified(chosen) if pure else self._draws(chosen))
        draws = (mode_entropy(values) if order == 1 else np.log(2 * values)).sum(1)
        # Noise entangles a pure state a little more, and each draw more again.
        return (
            Estimate(max(0.0, float(2 * draws[0] - draws[1:].mean())), _spread(draws).error)
            if pure
            else _from_zero(draws)
        )

    def negativity(self, first: Sequence[int], second: Sequence[int]) -> Estimate:
        """The logarithmic negativity between two sets of sites. Above 0 it shows entanglement, also in a mixed state.

        Args:
            first: The sites of one set.
            second: Those of the other.

        Returns:
            An `Estimate` in nats.

        Raises:
            InputError: If a site does not exist, or is named twice.
        """
        one, other = (np.atleast_1d(part).tolist() for part in (first, second))
        sites = chosen_sites(one + other, self._geometry.sites)
        flip = np.repeat([1, 1, -1], [len(sites), len(one), len(other)])
        values = symplectic_values(self._draws(sites) * np.outer(flip, flip))
        return _from_zero(np.maximum(-np.log(2 * values), 0).sum(1))

    def doubts(self, sites: Sites | None = None) -> list[str]:
        """Say whether the uncertainty relation is broken, and what the entropy of a block means.

        Args:
            sites: A list of sites, or a number of them counted from site 0. Without it, no block is judged.

        Returns:
            A list of sentences, which is empty if there is no doubt.

        Raises:
            InputError: If a site does not exist, or is named twice.
        """
        return warnings_of(self._checks(sites))

    def _checks(self, sites: Sites | None) -> list[Check]:
        chosen = None if sites is None else chosen_sites(sites, self._geometry.sites)
        lowest = [_spread(np.sqrt(np.maximum(np.linalg.det(self._one_site), 0)))]
        if chosen is not None:
            lowest.append(_spread(symplectic_values(self._draws(chosen)).min(1)))
        block = None if chosen is None else (len(chosen), self.entropy(chosen.tolist(), pure=False))
        return state_checks(lowest, self.purity, block, self._pure)

    def to_dict(self, block: int | None = None) -> dict[str, Any]:
        found = {"purity": self.purity, "squeezing_db": self.squeezing}
        if block is not None:
            found["entropy"] = self.entropy(block)
            found["entropy_as_measured"] = self.entropy(block, pure=False)
            if block > 1:
                found["negativity"] = self.negativity(range(block // 2), range(block // 2, block))
        return {name: one.to_dict() if one and math.isfinite(one.value) else None for name, one in found.items()}

    def _draws(self, sites: Array) -> Array:
        """Covariance matrices of the sites' x and p: the estimate, and then draws from its errors."""
        if (key := sites.astype(int).tobytes()) not in self._cache:
            measured = np.stack([self._resampled(covariance_of(one, sites), one.setting) for one in self._settings], -1)
            turn = np.stack([np.cos(self._angles[:, sites]), np.sin(self._angles[:, sites])])
            design = np.einsum("asi,bsj->ijsab", turn, turn).reshape(len(sites), len(sites), -1, 4)
            # The least-norm solution shares what the settings cannot tell apart equally between ⟨xᵢpⱼ⟩ and ⟨pᵢxⱼ⟩.
            blocks = (np.linalg.pinv(design, rtol=1e-5) @ measured[..., None]).reshape(*measured.shape[:3], 2, 2)
            self._cache[key] = _as_matrices(blocks)
        return self._cache[key]


def _as_matrices(blocks: Array) -> Array:
    """From (draw, site, site, 2, 2) to matrices over all x and then all p."""
    return blocks.transpose(0, 3, 1, 4, 2).reshape(len(blocks), 2 * blocks.shape[1], -1)


def _resampled(draws: int, sample: Sample, seed: int) -> Array:
    """The estimate and then `draws` others, each with the rows' deviations mixed by random normal weights."""
    rows = sample.rows
    if len(rows) > 400:  # The scatter of 400 means is known to 4 %, which is enough for an error.
        rows = np.array([part.mean(0) for part in np.array_split(rows, 400)])
    weights = np.random.default_rng(seed).standard_normal((draws // 2, len(rows) + 1))
    changes = np.tensordot(weights[:, 1:], rows - rows.mean(0), 1) / math.sqrt(len(rows) * (len(rows) - 1))
    changes += np.multiply.outer(weights[:, 0], np.broadcast_to(sample.systematic, rows.shape[1:]))
    shared = np.random.default_rng([0, 1]).standard_normal((2, draws // 2))
    for normal, error in zip(shared, sample.calibration, strict=True):
        changes += np.multiply.outer(normal, np.broadcast_to(error, rows.shape[1:]))
    return sample.value + np.concatenate([np.zeros_like(changes[:1]), changes, -changes])


def _spread(values: Array) -> Estimate:
    """The error is taken about the estimate itself, so it includes the bias that noise causes."""
    return Estimate(float(values[0]), float(np.sqrt(np.mean((values[1:] - values[0]) ** 2))))


def _from_zero(values: Array) -> Estimate:
    """For a quantity that stays 0 up to a threshold and then rises steeply.

    An estimate near that threshold has draws that barely move, although the truth may lie well above. The error is
    therefore at least the rise from the draws' mean to their 99th percentile, over the 2.33 errors that this is for a
    normal variate. The shift of that mean from the estimate is the noise's bias, which `_spread` counts already.
    """
    usual = _spread(values)
    return Estimate(usual.value, max(usual.error, float(np.quantile(values[1:], 0.99) - values[1:].mean()) / 2.33))
