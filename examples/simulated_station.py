"""Calibrate a simulated circuit whose constants are not quite those of its station file, and recover its state."""

import postselect as ps

with ps.open_station("circuit-qed", seed=1, settings={"variation": 7}) as station:
    print(ps.calibrate(station, shots=4000))
    run = ps.acquire(station, shots=12_000, measure="all")

result = ps.analyze(run)
print(result)
result.report("station.html", overwrite=True)
