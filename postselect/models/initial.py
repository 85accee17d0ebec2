"""Initial states of one oscillator, named by text or given as arrays."""

import cmath
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from postselect._typing import Array
from postselect.errors import InputError
from postselect.models import arguments
from postselect.models.ladder import MOST_LEVELS, Ladder

_FORMS = "vacuum, a level such as 3, a sum such as 0+5, coherent:1+2j, cat:2, squeezed:0.5, thermal:2, or an array"


@dataclass(frozen=True)
class Initial:
    """A state's first two moments. `fock` gives the state itself."""

    spec: Any
    gaussian: bool
    mean: Array
    covariance: Array

    @classmethod
    def of(cls, spec: Any) -> "Initial":
        kind, number = _parse(spec)
        if kind in ("coherent", "squeezed", "thermal"):
            mean = math.sqrt(2) * np.array([number.real, number.imag]) * (kind == "coherent")
            squeeze = np.exp(2 * number.real * np.array([-1, 1])) if kind == "squeezed" else np.ones(2)
            return cls(spec, True, mean, np.diag(squeeze / 2 + number.real * (kind == "thermal")))
        state = _in_fock_basis(spec)
        density = np.pad(np.outer(state, state.conj()) if state.ndim == 1 else state, (0, 2))
        r = [Ladder(len(density)).quadrature(angle) for angle in (0, math.pi / 2)]
        mean = np.array([(one @ density).trace().real for one in r])
        second = np.array([[(one @ (other @ density)).trace().real for other in r] for one in r])
        return cls(spec, False, mean, second - np.outer(mean, mean))

    @property
    def occupied(self) -> float:
        """The level up to which the state reaches, leaving aside a Gaussian state's own spread."""
        if self.gaussian:
            return float(self.mean @ self.mean) / 2
        return float(np.flatnonzero(_populations(_in_fock_basis(self.spec)) > 1e-4).max())

    def fock(self, levels: int) -> Array:
        """The ket or density matrix on `levels` levels."""
        state = _in_fock_basis(self.spec)
        if (lost := float(_populations(state)[levels:].sum())) > 1e-4:
            raise InputError(f"levels={levels} is too few: {lost:.2g} of the initial state lies above them.")
        state = np.pad(state, (0, max(0, levels - len(state))))
        return state[(slice(levels),) * state.ndim]


def stated_initial(value: Any) -> Any:
    """Check a setting, and return it in a form that JSON can hold."""
    if isinstance(value, str | int) and not isinstance(value, bool):
        text = "".join(str(value).lower().split())
        _parse(text)
        return text
    return arguments.as_nested(arguments.state("initial", value))


def _parse(spec: Any) -> tuple[str, complex]:
    if not isinstance(spec, str):
        return "array", 0
    if spec in ("vacuum", "0"):
        return "coherent", 0
    if re.fullmatch(r"[0-9]{1,6}([+-][0-9]{1,6})*", spec):
        levels = [int(level) for level in re.findall(r"[0-9]+", spec)]
        if len(set(levels)) < len(levels) or max(levels) >= MOST_LEVELS:
            raise InputError(f"initial must name different levels below {MOST_LEVELS}, got {spec!r}.")
        return "levels", 0
    kind, _, text = spec.partition(":")
    try:
        number = complex(text)
    except ValueError:
        number = cmath.nan
    allowed = {
        "coherent": cmath.isfinite(number),
        "cat": abs(number) ** 2 < MOST_LEVELS / 2,
        "squeezed": not number.imag and abs(number) < 10,
        "thermal": not number.imag and 0 <= number.real < math.inf,
    }
    if not allowed.get(kind):
        raise InputError(f"initial must be {_FORMS}; got {spec!r}.")
    return kind, number


def _in_fock_basis(spec: Any) -> Array:
    kind, number = _parse(spec)
    if kind == "array":
        return arguments.state("initial", spec)
    n = np.arange(MOST_LEVELS)
    ket = np.zeros(MOST_LEVELS, complex)
    if kind == "levels":
        for sign, level in re.findall(r"([+-]?)([0-9]+)", spec):
            ket[int(level)] = -1 if sign == "-" else 1
    elif kind == "thermal":
        ket += (number.real / (1 + number.real)) ** (n / 2)
    elif kind == "squeezed":
        size = np.exp(
            scipy.special.gammaln(n[::2] + 1) / 2 - scipy.special.gammaln(n[::2] / 2 + 1) - n[::2] * math.log(2) / 2
        )
        ket[::2] = size * (-math.tanh(number.real)) ** (n[::2] // 2)
    else:
        ket += Ladder(MOST_LEVELS).coherent(np.array(number)) * (n % 2 == 0 if kind == "cat" else 1)
    ket = ket[: np.flatnonzero(np.abs(ket) >= 1e-9 * np.abs(ket).max()).max() + 1] / np.linalg.norm(ket)
    return np.diag(ket**2) if kind == "thermal" else ket


def _populations(state: Array) -> Array:
    return np.abs(state) ** 2 if state.ndim == 1 else state.diagonal().real
