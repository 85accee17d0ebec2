"""What a station of real knobs found out about itself, as a run stores it in the attribute `station`."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from postselect.errors import InputError
from postselect.records.schema import json_attr


def of(run: xr.Dataset) -> dict[str, Any]:
    """Empty for any other run. Other programs may use the attribute's name for something else."""
    if not str(run.attrs.get("station", "")).startswith('{"checks": '):
        return {}
    if not isinstance(report := json_attr(run, "station"), dict) or not isinstance(report["checks"], list):
        raise InputError("The attribute station is damaged.")
    return report


def as_attribute(reports: Sequence[Mapping[str, Any]]) -> dict[str, str]:
    """For the shots of all these reports together. Expectations count only if they are the same for all."""
    if not any(reports):
        return {}
    own = [one for one in reports if one]
    merged = {key: [entry for one in own for entry in one.get(key, [])] for key in ("checks", "assumptions")}
    merged = {key: list({json.dumps(entry): entry for entry in entries}.values()) for key, entries in merged.items()}
    alike = all(one.get("expected") == own[0].get("expected") for one in reports)
    return {"station": json.dumps({**own[-1], **merged} | ({} if alike else {"expected": [], "plain": False}))}
