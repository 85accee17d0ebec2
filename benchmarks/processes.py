"""Timing a process of its own."""

import os
import subprocess
import sys
import time


def timed(*command: str) -> tuple[float, float, str]:
    """The seconds and the peak gigabytes of a new Python process, and what it printed."""
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *command], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        printed = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9, printed
