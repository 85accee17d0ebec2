"""Closed forms for one oscillator, H = h0 a†a, whose x is measured at rate Γ with efficiency η.

Rates are angular. Every function broadcasts over its arguments, and holds for either sign of h0.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from postselect._typing import Array
from postselect.errors import InputError


class Covariances(NamedTuple):
    """Variance of x, symmetrised covariance of x and p, and variance of p."""

    v_x: Array
    u: Array
    v_p: Array


def steady_covariances(h0: npt.ArrayLike, gamma: npt.ArrayLike = 1.0, efficiency: npt.ArrayLike = 1.0) -> Covariances:
    """The covariances that every trajectory reaches under a continuous record.

    With s = √(h0² + 4ηΓ²): u = sign(h0) Γ / (s + |h0|), v_x² = h0 u / 2ηΓ and v_p = v_x s / |h0|.

    Args:
        h0: The oscillator's angular frequency.
        gamma: The measurement rate Γ, in the same unit.
        efficiency: The detection efficiency η.

    Returns:
        The named tuple (v_x, u, v_p) in quantum units. The arguments broadcast against each other.

    Raises:
        InputError: If there is no steady state, as for h0 = 0 or Γ = 0, or if η is not in (0, 1].

    >>> print(np.round(ps.theory.steady_covariances(1.0), 6))
    [0.393076 0.309017 0.878944]
    """
    h, rate, eta = (np.asarray(value, float) for value in (h0, gamma, efficiency))
    if not (np.all(np.abs(h) > 0) and np.all(rate > 0) and np.all((eta > 0) & (eta <= 1))):
        raise InputError("A steady state needs h0 other than 0, gamma above 0, and 0 < efficiency <= 1.")
    root = np.sqrt(h**2 + 4 * eta * rate**2)
    u = np.sign(h) * rate / (root + np.abs(h))
    v_x = np.sqrt(h * u / (2 * eta * rate))
    return Covariances(v_x, u, v_x * root / np.abs(h))


def memory_time(h0: npt.ArrayLike, gamma: npt.ArrayLike = 1.0, efficiency: npt.ArrayLike = 1.0) -> Array:
    """τ = 1 / (2ηΓ v_x): the filter decays as exp(−lag/τ), and the covariances settle twice as fast.

    Args:
        h0: The oscillator's angular frequency.
        gamma: The measurement rate Γ, in the same unit.
        efficiency: The detection efficiency η.

    Returns:
        τ, in the inverse unit of the rates.

    Raises:
        InputError: If there is no steady state, as for h0 = 0 or Γ = 0, or if η is not in (0, 1].
    """
    return 1 / (2 * np.multiply(efficiency, gamma) * steady_covariances(h0, gamma, efficiency).v_x)


def steady_filters(
    lag: npt.ArrayLike, h0: npt.ArrayLike, gamma: npt.ArrayLike = 1.0, efficiency: npt.ArrayLike = 1.0
) -> tuple[Array, Array]:
    """The filters f_x and f_p in ⟨x⟩(T) = ∫ f_x(T − s) dI(s), long after the start.

    Both are damped oscillations of frequency ω = √(h0² + 1/τ²).

    Args:
        lag: The times T − s, in the inverse unit of the rates.
        h0: The oscillator's angular frequency.
        gamma: The measurement rate Γ, in the same unit.
        efficiency: The detection efficiency η.

    Returns:
        The arrays (f_x, f_p), shaped as `lag`.

    Raises:
        InputError: If there is no steady state, as for h0 = 0 or Γ = 0, or if η is not in (0, 1].
    """
    v_x, u, _ = steady_covariances(h0, gamma, efficiency)
    decay = 1 / memory_time(h0, gamma, efficiency)
    frequency = np.hypot(h0, decay)
    envelope = 2 * np.sqrt(np.multiply(efficiency, gamma)) * np.exp(-decay * np.asarray(lag))
    cosine, sine = np.cos(frequency * lag), np.sin(frequency * lag)
    return envelope * v_x * cosine, envelope * (u * cosine - v_x * frequency / h0 * sine)


def unconditional_covariances(
    time: npt.ArrayLike, h0: npt.ArrayLike, gamma: npt.ArrayLike = 1.0, *, initial_variance: float = 0.5
) -> Covariances:
    """The covariances without postselection, which grow without end.

    Args:
        time: The times since the start, in the inverse unit of the rates.
        h0: The oscillator's angular frequency.
        gamma: The measurement rate Γ, in the same unit.
        initial_variance: v_x and v_p at the start, where u = 0. It is ½ for the vacuum, and 3 for (|0⟩ + |5⟩)/√2.

    Returns:
        The named tuple (v_x, u, v_p) in quantum units, each shaped as `time`.
    """
    heating = np.multiply(gamma, time) / 2
    phase = np.multiply(h0, time)
    swing = heating * np.sinc(2 * phase / np.pi)
    u = heating * np.sin(phase) * np.sinc(phase / np.pi)
    return Covariances(initial_variance + heating - swing, u, initial_variance + heating + swing)
