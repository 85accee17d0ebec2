"""The paper's closed forms, with its misprints corrected and a detection efficiency added.

The functions of this module are reached as `ps.theory.NAME`.

>>> round(float(ps.theory.steady_covariances(1, 1)[0]), 4)
0.3931
"""

from postselect.models.lattice import (
    continuum_correlators,
    continuum_filters,
    continuum_memory_time,
    correlation_length,
    dispersion,
    lattice_correlators,
    lattice_filters,
    mode_covariances,
    spreading_speed,
)
from postselect.models.single_site import memory_time, steady_covariances, steady_filters, unconditional_covariances

__all__ = [
    "continuum_correlators",
    "continuum_filters",
    "continuum_memory_time",
    "correlation_length",
    "dispersion",
    "lattice_correlators",
    "lattice_filters",
    "memory_time",
    "mode_covariances",
    "spreading_speed",
    "steady_covariances",
    "steady_filters",
    "unconditional_covariances",
]
