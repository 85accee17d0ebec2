"""`convert` of long text, against a process that imports xarray and calls numpy.loadtxt on the same numbers."""

import tempfile
from pathlib import Path

import numpy as np
from processes import timed

ROWS, REPEATS = 3_000_000, 5
CONVERT = "import sys; from postselect.cli import program; sys.exit(program())"
WRITE = """
import sys, numpy as np
rows, delimiter = int(sys.argv[2]), sys.argv[3]
table = np.c_[np.arange(rows) * 1e-6, np.random.default_rng(0).normal(size=rows)]
np.savetxt(sys.argv[1], table, "%.9g", delimiter, header=f"Time (s){delimiter}CH1 (V)", comments="")
"""


def compare(folder: Path, name: str, delimiter: str) -> None:
    long, short, run = (str(folder / one) for one in ("long.txt", "short.txt", "run.nc"))
    for path, rows in ((long, ROWS), (short, 100)):  # Apart, since a process inherits its parent's peak of memory.
        timed("-c", WRITE, path, str(rows), delimiter)
    plain = f"import xarray, numpy; numpy.loadtxt({long!r}, delimiter={delimiter.strip() or None!r}, skiprows=1)"
    commands = [("-c", plain), *(("-c", CONVERT, "convert", one, "-o", run, "--overwrite") for one in (long, short))]
    found = [[timed(*command) for command in commands] for _ in range(REPEATS)]
    assert all(f"{ROWS} samples" in own[1][2] for own in found)
    (peer, _), (ours, peak), (_, start) = np.median([[one[:2] for one in own] for own in found], axis=0)
    print(
        f"{name}: {ours:.2f} s against {peer:.2f} s, a ratio of {ours / peer:.2f}. "
        f"Memory beyond start-up: {(peak - start) * 1e9 / (16 * ROWS):.1f} times the array's."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, delimiter in (("commas", ","), ("spaces", " ")):
            compare(Path(folder), name, delimiter)
