"""What the user may say about a foreign file."""

from dataclasses import dataclass

from postselect.errors import InputError

ROLES = ("shot", "site", "time")


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read` that act on each file."""

    record: str | None = None
    outcome: str | None = None
    dt: float | None = None
    axes: tuple[str, ...] | None = None
    decimal: str | None = None
    trigger: str | None = None
    #: The number of outcomes in a separate file, which can settle which axis is the shots'.
    outcome_count: int | None = None
    inputs: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()


def parse_axes(axes: str | None) -> tuple[str, ...] | None:
    if axes is None:
        return None
    roles = tuple(word.strip().replace("channel", "site") for word in str(axes).lower().split(","))
    if "time" not in roles or len(set(roles)) < len(roles) or not set(roles) <= set(ROLES):
        raise InputError(f"axes must list time, and perhaps shot and site, in the array's order; got {axes!r}.")
    return roles
