"""Time and memory of large runs, against NumPy and h5py on the same cores. Name a part: estimates, stored or kills.

`stored` needs 5 GB in the temporary folder.
"""

import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import xarray as xr

import postselect as ps

COMMAND = [sys.executable, "-m", "postselect"]
RING = ["run", "lattice", "--set", "sites=500", "--seed", "1"]


def command(*arguments: object) -> tuple[float, float, dict]:
    """Seconds, peak memory in GB, and the JSON of one command."""
    start, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile() as output:
        process = psutil.Popen([*COMMAND, *map(str, arguments), "--json"], stdout=output)
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.01)
        output.seek(0)
        return time.perf_counter() - start, peak / 1e9, json.load(output)


def estimates() -> None:
    rng, block, start = np.random.default_rng(0), np.empty(10**7, np.float32), time.perf_counter()
    for _ in range(300):
        rng.standard_normal(dtype=np.float32, out=block)
    drawing = time.perf_counter() - start
    seconds, memory, found = command(*RING, "--shots", 30_000, "--keep", "estimates")
    miss = np.abs(np.subtract(found["correlator"]["value"][:5], [0.629104, 0.073409, 0.032204, 0.012457, 0.004486]))
    print(f"NumPy draws 3e9 normals in {drawing:.1f} s")
    print(f"--keep estimates: {seconds:.1f} s ({seconds / drawing:.2f} times), {memory:.2f} GB, miss {miss.max():.4f}")


def plain_read(path: Path) -> float:
    start = time.perf_counter()
    with h5py.File(path) as file:
        record = file["record"]
        step = max(1, 2**24 // record[0].size)
        for first in range(0, len(record), step):
            record[first : first + step]
    return time.perf_counter() - start


def stored() -> None:
    cases = {"ring of 500": (RING, 10_000), "one site": (["run", "oscillator", "--seed", 1], 5_000_000)}
    for name, (line, shots) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            large, small, saved = (Path(folder) / one for one in ("large.nc", "small.nc", "filter.nc"))
            command(*line, "--shots", shots, "-o", large)
            command(*line, "--shots", shots // 10, "-o", small)
            tenth = command("design", small, "-o", saved)[0]
            reading = min(plain_read(large) for _ in range(3))
            one, run, start = ps.load_filter(saved), ps.read(large), time.perf_counter()
            one.apply(run)
            applying = time.perf_counter() - start
            print(f"{name}, {large.stat().st_size / 1e9:.1f} GB: h5py reads it in {reading:.2f} s")
            print(f"  Filter.apply        {applying:5.2f} s ({applying / reading:.1f} times)")
            for label, extra in (("analyze --filter", ["--filter", saved]), ("analyze", [])):
                seconds, memory, _ = command("analyze", large, *extra)
                print(f"  {label:<20}{seconds:5.2f} s ({seconds / reading:.1f} times), {memory:.2f} GB")
            print(f"  ten times the shots take {seconds / tenth:.1f} times as long", flush=True)


def kills(count: int = 50) -> None:
    """Each kill comes at a random moment after the run has started to grow, and the next start resumes it."""
    line, rng, kept = (
        [*COMMAND, "run", "lattice", "--set", "sites=32", "--seed", "1", "--shots", "400000"],
        random.Random(0),
        0,
    )
    with tempfile.TemporaryDirectory() as folder:
        path, whole = Path(folder) / "run.nc", Path(folder) / "whole.nc"
        line += ["--set", "duration=2", "--set", "dt=0.1", "--resume", "-o"]
        subprocess.run([*line, whole], check=True, capture_output=True)
        expected, done, runs = ps.read(whole), 0, 0
        while done < count:
            size = path.stat().st_size if path.exists() else 0
            process = subprocess.Popen([*line, path], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            while process.poll() is None and (path.stat().st_size if path.exists() else 0) <= size:
                time.sleep(0.001)
            time.sleep(rng.uniform(0, 0.3))
            seen = ps.read(path).sizes["shot"]
            process.kill()
            process.wait()
            found = ps.read(path)
            assert found.sizes["shot"] >= max(kept, seen), "a finished batch was lost"
            assert found.outcome.equals(expected.outcome[: found.sizes["shot"]]), "the stored shots differ"
            kept, done = found.sizes["shot"], done + (not found.attrs["complete"])
            if found.attrs["complete"] or done == count:
                subprocess.run([*line, path], check=True, capture_output=True)
                with xr.open_dataset(path) as one, xr.open_dataset(whole) as other:
                    assert one.equals(other), "the resumed run differs"
                path.unlink()
                kept, runs = 0, runs + 1
    print(f"{count} kills over {runs} run(s) lost no finished batch, and each resumed run is identical")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["estimates", "stored", "kills"]:
        {"estimates": estimates, "stored": stored, "kills": kills}[part]()
