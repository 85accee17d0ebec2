"""What the computer has to offer: memory and cores."""

import os

import psutil

from postselect.errors import InputError


def format_bytes(size: float) -> str:
    """Write a size with a decimal prefix.

    >>> format_bytes(12e9)
    '12 GB'
    """
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a request that would not fit in the free memory, before anything is allocated."""
    free = psutil.virtual_memory().available
    if size > 0.9 * free:
        raise InputError(
            f"{what} would need {format_bytes(size)} of memory, and {format_bytes(free)} is free. {remedy}"
        )


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
