"""Closed forms for the uniform lattice H = −J Σ⟨ij⟩ (a†ᵢaⱼ + h.c.) + J0 Σ a†ᵢaᵢ, with every x measured at rate Γ.

`sites` is the length of a ring or the shape of a torus, and results have that shape, in the order of the FFT.
"""

import math
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
import scipy.special

from postselect._checks import positive_number, whole_number
from postselect._typing import Array
from postselect.errors import InputError
from postselect.models.single_site import Covariances, steady_covariances, steady_filters

Sites = int | Sequence[int]


def dispersion(sites: Sites, j0: float, j: float = 1.0) -> Array:
    """h_q = J0 − 2J Σ cos q over the axes. An axis of one site has no neighbours.

    Args:
        sites: The length of a ring, or the shape of a torus.
        j0: Each site's angular frequency J0.
        j: The hopping rate J, in the same unit.

    Returns:
        The frequency of each momentum q, shaped as `sites` and in the order of `numpy.fft`.

    Raises:
        InputError: If a length is no whole number above 0.

    >>> ps.theory.dispersion(4, j0=3).round(12)
    array([1., 3., 5., 3.])
    """
    shape = [whole_number("sites", length) for length in np.atleast_1d(sites).tolist()]
    cosines = [np.cos(2 * np.pi * np.fft.fftfreq(length)) * (length > 1) for length in shape]
    return j0 - 2 * j * np.sum(np.meshgrid(*cosines, indexing="ij"), axis=0)


def mode_covariances(
    sites: Sites, j0: float, j: float = 1.0, gamma: float = 1.0, efficiency: float = 1.0
) -> Covariances:
    """The steady v_q, u_q and w_q: each momentum is a single site with h0 = h_q.

    Args:
        sites: The length of a ring, or the shape of a torus.
        j0: Each site's angular frequency J0.
        j: The hopping rate J, in the same unit.
        gamma: The measurement rate Γ, in the same unit.
        efficiency: The detection efficiency η.

    Returns:
        The named tuple (v_x, u, v_p) of each momentum, shaped as `sites` and in the order of `numpy.fft`.

    Raises:
        InputError: If a momentum has no steady state, since its h_q is 0.
    """
    return steady_covariances(dispersion(sites, j0, j).round(13), gamma, efficiency)


def lattice_correlators(
    sites: Sites, j0: float, j: float = 1.0, gamma: float = 1.0, efficiency: float = 1.0
) -> Covariances:
    """The steady C^X(r), U(r) and C^P(r).

    Args:
        sites: The length of a ring, or the shape of a torus.
        j0: Each site's angular frequency J0.
        j: The hopping rate J, in the same unit.
        gamma: The measurement rate Γ, in the same unit.
        efficiency: The detection efficiency η.

    Returns:
        The named tuple (v_x, u, v_p) in quantum units. Each is shaped as `sites`, and its index is the distance r.

    Raises:
        InputError: If a momentum has no steady state, since its h_q is 0.

    >>> ps.theory.lattice_correlators(32, j0=3).v_p[:3].round(6)
    array([0.629104, 0.073409, 0.032204])
    """
    return Covariances(*(np.fft.ifftn(one).real for one in mode_covariances(sites, j0, j, gamma, efficiency)))


def lattice_filters(
    lag: npt.ArrayLike, sites: Sites, j0: float, j: float = 1.0, gamma: float = 1.0, efficiency: float = 1.0
) -> tuple[Array, Array]:
    """The filters K_x and K_p in ⟨xᵢ⟩(t) = 2√(ηΓ) Σⱼ ∫ K_x(i − j, t − s) dIⱼ(s).

    Args:
        lag: The times before the end, in the inverse unit of the rates.
        sites: The length of a ring, or the shape of a torus.
        j0: Each site's angular frequency J0.
        j: The hopping rate J, in the same unit.
        gamma: The measurement rate Γ, in the same unit.
        efficiency: The detection efficiency η.

    Returns:
        The arrays (K_x, K_p), shaped as `lag` and then `sites`.

    Raises:
        InputError: If a momentum has no steady state, since its h_q is 0.
    """
    h = dispersion(sites, j0, j).round(13)
    filters = steady_filters(np.reshape(lag, np.shape(lag) + (1,) * h.ndim), h, gamma, efficiency)
    k_x, k_p = (np.fft.ifftn(one, axes=range(-h.ndim, 0)).real / (2 * math.sqrt(efficiency * gamma)) for one in filters)
    return k_x, k_p


def correlation_length(j0: float, j: float = 1.0, dimensions: int = 1) -> float:
    """ξ = √(J / (J0 − 2dJ)), so that h_q ≈ J (q² + ξ⁻²). It is infinite where the gap closes.

    Args:
        j0: Each site's angular frequency J0.
        j: The hopping rate J, in the same unit.
        dimensions: The lattice's number of dimensions, d.

    Returns:
        ξ, in sites.

    Raises:
        InputError: If J0 is below 2dJ, or a rate is not positive.

    >>> round(ps.theory.correlation_length(2.0025), 9)
    20.0
    """
    gap = j0 - 2 * whole_number("dimensions", dimensions) * positive_number("j", j)
    if gap < 0:
        raise InputError(f"The lattice is gapless for j0 below {2 * dimensions * j:g}, and has no correlation length.")
    return math.sqrt(j / gap) if gap else math.inf


def spreading_speed(j: float = 1.0, gamma: float = 1.0, efficiency: float = 1.0) -> float:
    """The speed √(ΓJ) η^¼ at which the filter spreads when ξ is large.

    Args:
        j: The hopping rate J.
        gamma: The measurement rate Γ, in the same unit.
        efficiency: The detection efficiency η.

    Returns:
        The speed, in sites per unit of time.

    Raises:
        InputError: If an argument is not positive.
    """
    product = positive_number("j", j) * positive_number("gamma", gamma)
    return math.sqrt(product) * positive_number("efficiency", efficiency) ** 0.25


def continuum_memory_time(
    j0: float, j: float = 1.0, gamma: float = 1.0, efficiency: float = 1.0, *, dimensions: int = 1
) -> float:
    """ξ over the spreading speed. At any ξ, the exact memory time is `memory_time` of the smallest h_q.

    Args:
        j0: Each site's angular frequency J0.
        j: The hopping rate J, in the same unit.
        gamma: The measurement rate Γ, in the same unit.
        efficiency: The detection efficiency η.
        dimensions: The lattice's number of dimensions, d.

    Returns:
        The time, in the inverse unit of the rates.

    Raises:
        InputError: If J0 is below 2dJ, or a rate is not positive.
    """
    return correlation_length(j0, j, dimensions) / spreading_speed(j, gamma, efficiency)


def continuum_filters(
    distance: npt.ArrayLike,
    lag: npt.ArrayLike,
    j0: float,
    j: float = 1.0,
    gamma: float = 1.0,
    efficiency: float = 1.0,
    *,
    dimensions: int = 1,
) -> tuple[Array, Array]:
    """K_x and K_p of an infinite lattice, for ξ and speed × lag of many sites. ξ may be infinite.

    With z = (1 + i) × speed × lag, both follow from the Fourier transform of exp(−z √(q² + ξ⁻²)).

    Args:
        distance: The distances, in sites.
        lag: The times before the end, in the inverse unit of the rates.
        j0: Each site's angular frequency J0.
        j: The hopping rate J, in the same unit.
        gamma: The measurement rate Γ, in the same unit.
        efficiency: The detection efficiency η.
        dimensions: The lattice's number of dimensions, d.

    Returns:
        The arrays (K_x, K_p), for which `distance` and `lag` broadcast against each other.

    Raises:
        InputError: If J0 is below 2dJ, or a rate is not positive.
    """
    length, speed = correlation_length(j0, j, dimensions), spreading_speed(j, gamma, efficiency)
    z = (1 + 1j) * speed * np.asarray(lag)
    radius = np.sqrt(np.square(distance) + z**2)
    lower, higher = (_bessel((dimensions + extra) / 2, radius, length) for extra in (1, 3))
    k_x = speed / (efficiency * gamma) * (2 * np.pi * z**2 * higher - lower).real
    return k_x, ((1 - 1j) * z * lower).real / math.sqrt(efficiency)


def continuum_correlators(
    distance: npt.ArrayLike,
    j0: float,
    j: float = 1.0,
    gamma: float = 1.0,
    efficiency: float = 1.0,
    *,
    dimensions: int = 1,
) -> tuple[Array, Array]:
    """C^X and C^P of an infinite lattice, for ξ and distances of many sites. On a line, C^P is K₀(r/ξ)/π at Γ = J.

    Args:
        distance: The distances, in sites.
        j0: Each site's angular frequency J0.
        j: The hopping rate J, in the same unit.
        gamma: The measurement rate Γ, in the same unit.
        efficiency: The detection efficiency η.
        dimensions: The lattice's number of dimensions, d.

    Returns:
        The arrays (C^X, C^P) in quantum units, shaped as `distance`.

    Raises:
        InputError: If J0 is below 2dJ, or a rate is not positive.
    """
    length, speed = correlation_length(j0, j, dimensions), spreading_speed(j, gamma, efficiency)
    c_x = -speed / (efficiency * gamma) * _bessel((dimensions + 1) / 2, np.abs(distance), length)
    return c_x, gamma / speed / np.pi * _bessel((dimensions - 1) / 2, np.abs(distance), length)


def _bessel(order: float, radius: Array, length: float) -> Array:
    """K(radius/length) / (2π radius length)^order, with its limit at infinite length."""
    if math.isinf(length):
        return scipy.special.gamma(order) / 2 / (np.pi * radius**2) ** order
    return scipy.special.kv(order, radius / length) / (2 * np.pi * radius * length) ** order
