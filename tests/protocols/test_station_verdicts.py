"""What the stored checks and files say about a station that misbehaves."""

import warnings

import pytest

import postselect as ps
from postselect.analysis.design import auto


def taken(station, **options):
    with warnings.catch_warnings(action="ignore", category=ps.PostselectWarning):
        return ps.acquire(station, **options)


def failed(result):
    return {one.name: one.message for one in result.checks if one.passed is False}


@pytest.mark.long
def test_too_high_a_variance_is_judged_whichever_filter_auto_prefers(monkeypatch):
    rank = auto.rank  # The two are so close that chance decides.
    monkeypatch.setattr(auto, "rank", lambda costs: sorted(rank(costs), key=lambda one: one.method != "record"))
    with ps.open_station("circuit-qed", seed=1, settings={"twin.efficiency": 0.25}) as station:
        run = taken(station, shots=2000)
    result = ps.analyze(run)
    assert (result.filter.method, "expected_variance" in failed(result)) == ("record", True)
