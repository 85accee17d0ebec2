"""A named check and its verdict, from which every warning of the analysis is derived."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

#: The chance of a false alarm that a statistical test is set for.
FALSE_ALARM = 1e-3


@dataclass(frozen=True)
class Check:
    """One test of what a result rests on.

    Attributes:
        name: What was tested, such as "leakage".
        passed: True, False, or None where the data cannot tell.
        message: What was found. For a failure: its likely cause, and what to do.
        statistic: The number that was judged, if there is one.
        limit: The value at which that number fails the check.
        false_alarm_rate: The share of flawless runs that the check is built to fail, at most.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> result = ps.analyze(run, method="wiener")
    >>> {check.name: check.passed for check in result.checks}["leakage"]
    True
    """

    name: str
    passed: bool | None
    message: str
    statistic: float | None = None
    limit: float | None = None
    false_alarm_rate: float = FALSE_ALARM
    #: Whether the message is a warning although the check did not fail.
    _caveat: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("passed", "statistic", "limit"):
            if (value := getattr(self, name)) is not None:  # NumPy's own scalars are no JSON.
                object.__setattr__(self, name, bool(value) if name == "passed" else float(value) + 0.0)

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_caveat"}

    @classmethod
    def _from_dict(cls, stored: Mapping[str, Any]) -> Self:
        return cls(**stored)


def caveat(name: str, message: str, passed: bool | None = None) -> Check:
    """A check that did not fail, but whose message every user should see."""
    return Check(name, passed, message, _caveat=True)


def warnings_of(checks: Iterable[Check]) -> list[str]:
    return list(dict.fromkeys(one.message for one in checks if one.passed is False or one._caveat))


def merged(checks: Iterable[Check]) -> list[Check]:
    """One check of each name, with the worst verdict and every message that belongs to it."""
    groups: dict[str, list[Check]] = {}
    for one in checks:
        groups.setdefault(one.name, []).append(one)

    def weight(one: Check) -> tuple[bool, bool, bool]:
        return one.passed is False, one._caveat, one.passed is True

    found = []
    for group in groups.values():
        worst = max(group, key=weight)
        found.append(replace(worst, message=" ".join(warnings_of(group)) or worst.message))
    return found


def convergence(what: str, statuses: Iterable[str], remedy: str) -> Check:
    """The verdict on some fits, from how the fitter ended each."""
    ends = set(statuses) - {"converged"}
    if not ends:
        return Check("convergence", True, f"The fit of {what} ended at a minimum.")
    how = "ended on a saddle, not at a minimum" if "saddle" in ends else "did not settle"
    return Check("convergence", False, f"The fit of {what} {how}, so its numbers may be far off. {remedy}")
