"""The paper's closed forms, with its misprints corrected and a detection efficiency added."""

from postselect.models.single_site import (
    memory_time,
    steady_covariances,
    steady_filters,
    unconditional_covariances,
)

__all__ = ["memory_time", "steady_covariances", "steady_filters", "unconditional_covariances"]
