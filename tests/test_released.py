"""What the first release answered, and how it was called. A program written against it must keep working."""

import json
import math
from pathlib import Path

import frozen
import pytest

from postselect.cli import command

RELEASED = json.loads((Path(__file__).parent / "stored" / "release-1.json").read_text("utf-8"))
#: That release took these from the nearest pure state, or from too small a correction for noise.
CORRECTED = ("entropy", "entropy_as_measured")


#: The twins of that release made other shots, so these are two independent measurements of the same things.
REDRAWN = ("station", "calibration")


def differences(then, now, path="", redrawn=False):
    """Keys that are gone, and estimates that moved by over half of their error or whose error changed by a third."""
    if isinstance(then, dict) and isinstance(then.get("value"), float) and isinstance(now, dict):
        # A memory time rests on the functions of time, which that release chose by the outcomes.
        moved = abs(now["value"] - then["value"]) > (1.5 if "memory" in path else 0.5) * then["error"] + 1e-12
        if redrawn:  # Phases now drift, which also sets their errors.
            if abs(now["value"] - then["value"]) > 4 * math.hypot(then["error"], now["error"]):
                yield f"{path}: {then} became {now}"
        elif moved or now["error"] != pytest.approx(then["error"], rel=1 / 3):
            yield f"{path}: {then} became {now}"
    elif isinstance(then, dict):
        for key, value in then.items():
            if not isinstance(now, dict) or key not in now:
                yield f"{path}/{key} is gone"
            elif key not in CORRECTED:
                yield from differences(value, now[key], f"{path}/{key}", redrawn)
    elif path.endswith("/modes"):
        for index, (one, other) in enumerate(zip(then, now, strict=True)):
            yield from differences(one, other, f"{path}/{index}")
            for name in ("frequency", "linewidth"):
                pair = ({"value": each[f"{name}_hz"], "error": each[f"{name}_error_hz"]} for each in (one, other))
                before, after = pair
                if name == "frequency":  # That release gave the damped frequency.
                    before["value"] = math.hypot(before["value"], one["linewidth_hz"] / 2)
                yield from differences(before, after, f"{path}/{index}/{name}")


@pytest.mark.parametrize("case", frozen.CASES)
def test_seeded_results_keep_their_keys_and_their_numbers(case):
    assert list(differences(RELEASED["results"][case], frozen.CASES[case]().to_dict(), "", case in REDRAWN)) == []


def test_public_names_keep_their_arguments():
    now = frozen.signatures()
    for name, then in RELEASED["signatures"].items():
        positional = [one for one in then if one[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert [one for one in then if one not in now[name]] == [], name
        assert [one for one in now[name] if one not in then and one[2]] == [], name


def test_commands_keep_their_flags():
    for name, flags in RELEASED["flags"].items():
        assert set(flags) <= {flag for one in command.commands[name].params for flag in one.opts}
