"""What the user may say about a foreign file."""

import re
from dataclasses import dataclass, replace

from postselect.errors import InputError
from postselect.records.readers import names

ROLES = ("shot", "site", "time")


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read` that act on each file."""

    record: str | None = None
    outcome: str | None = None
    dt: float | None = None
    #: One of `ROLES` for each axis, or the name of a setting that was swept along it.
    axes: tuple[str, ...] | None = None
    decimal: str | None = None
    trigger: str | None = None
    #: The number of outcomes in a separate file, which can settle which axis is the shots'.
    outcome_count: int | None = None
    inputs: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    raw: str | None = None
    drop_bad: bool = False
    #: Whether the user picks a site by its number, so that none may be taken out.
    picks_site: bool = False
    #: Whether the outcomes may be discrete although the file's own are not: they stand apart, or will be classified.
    discrete: bool = False

    @property
    def asked(self) -> list[str]:
        """The names and patterns of all the arrays that are asked for."""
        given = [one for one in (self.record, self.outcome, self.trigger, *self.inputs, *self.labels) if one]
        return [name.strip() for text in given for name in dict.fromkeys([text, *text.split(",")])]

    def within(self, group: str) -> "ReadOptions":
        """With GROUP/ taken off the names, for a reader that has chosen this group. GROUP alone is its usual record."""

        def bare(text: str) -> str:
            return re.sub(rf"(?i)(^|,)\s*{re.escape(group)}(/|$)", r"\1", text)

        single = {key: bare(getattr(self, key) or "") or None for key in ("record", "outcome", "trigger")}
        return replace(self, inputs=tuple(map(bare, self.inputs)), labels=tuple(map(bare, self.labels)), **single)  # type: ignore[arg-type]


def parse_axes(axes: str | None) -> tuple[str, ...] | None:
    """
    >>> parse_axes("Power, repetition, channel, time")
    ('power', 'shot', 'site', 'time')
    """
    if axes is None:
        return None
    words = [word.strip() for word in str(axes).lower().split(",")]
    roles = tuple(
        "shot" if names.counts_shots(word) else "site" if names.counts_channels(word) else word for word in words
    )
    swept = [one for one in roles if one not in ROLES]
    # With fewer than three axes, an unknown word is more likely a slip than a swept setting.
    plausible = not swept or (len(roles) > 2 and all(re.fullmatch(r"\w[\w ]*", one) for one in swept))
    if roles.count("time") != 1 or not plausible or len(set(swept)) < len(swept):
        raise InputError(
            "axes must list time once, and perhaps shot and site, in the array's order. Among three or more, any other "
            f"word names a swept setting. Got {axes!r}."
        )
    return roles
