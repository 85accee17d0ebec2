"""Find the modes of an oscilloscope trace: python real_trace.py FILE. With no file, a simulated one stands in."""

import sys

import numpy as np

import postselect as ps

if len(sys.argv) > 1:
    path = sys.argv[1]
else:
    path = "trace.csv"
    signal = ps.simulate(ps.Oscillator(h0=8, damping=0.1), shots=1, duration=2000, seed=1).run.record.values.ravel()
    table = np.column_stack([0.4 * np.arange(len(signal)), 500 + 3 * signal])
    np.savetxt(path, table, "%.3f", ";", header="Time (us);Channel A (mV)", comments="")

result = ps.analyze(ps.read(path, site=0))
print(result)
result.report("trace.html", overwrite=True)
