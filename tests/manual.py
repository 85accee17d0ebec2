"""Running the manual's examples. `python tests/manual.py [PAGE]...` rewrites their outputs and pictures."""

import contextlib
import io
import math
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib

from postselect.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {path.relative_to(ROOT).as_posix(): path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])}
#: Code that is run, and what it prints.
EXAMPLE = re.compile(r"(```(python|sh)\n(.*?)```\n)(?:\n```text\n(.*?)```\n)?", re.DOTALL)
NUMBER = re.compile(r"(-?\d+(?:\.(\d*))?(?:e([-+]?\d+))?)")


def outputs(text):
    """What each example of a page prints, when they run one after the other in the current folder."""
    from matplotlib import pyplot

    names = {}
    with warnings.catch_warnings():
        for _, language, code, _ in EXAMPLE.findall(text):
            with contextlib.redirect_stdout(printed := io.StringIO()):
                if language == "python":
                    exec(code, names)
                else:
                    assert [main(line.split()[1:]) for line in code.splitlines()] == [0] * code.count("\n")
            yield printed.getvalue()
    pyplot.close("all")


def agree(shown, printed):
    """Whether the words are the same, and each number within 1 % or a few of its last digits, as processors differ."""
    words = [" ".join(NUMBER.sub(" # ", one).split()) for one in (shown, printed)]
    return words[0] == words[1] and all(
        math.isclose(
            float(one),
            float(other),
            rel_tol=0.01,
            abs_tol=3 * 10.0 ** (int(power or 0) - len(decimals)) * bool(decimals),
        )
        for (one, decimals, power), (other, *_) in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    )


def refresh(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        printed = list(outputs(text))
        for picture in set(re.findall(r"pictures/(\w+\.png)", text)) & {one.name for one in Path().iterdir()}:
            shutil.copy(picture, ROOT / "docs" / "pictures")
    page.write_text(
        EXAMPLE.sub(lambda found: found[1] + f"\n```text\n{(one := printed.pop(0))}```\n" * bool(one), text), "utf-8"
    )


if __name__ == "__main__":
    matplotlib.use("Agg")
    for name in sys.argv[1:] or PAGES:
        refresh(PAGES[name])
