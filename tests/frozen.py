"""Seeded analyses, and the public signatures, in the form that `stored/release-1.json` holds them."""

import inspect

import numpy as np
import reference

import postselect as ps


def _site(method, shots=2000, **model):
    run = ps.simulate(ps.Oscillator(**model), shots=shots, duration=5, dt=0.1, measure="all", seed=1).run
    return ps.analyze(run.assign(record=0.3 - 0.02 * run.record), method=method)


def _lattice(shots, block=None, **model):
    measure = "p" if block is None else "all"
    run = ps.simulate(ps.Lattice(**model), shots=shots, duration=6, dt=0.2, measure=measure, seed=2).run
    return ps.analyze(run, block=block)


def _trace():
    trace = reference.thermal_trace([(3e3, 400, 2), (11e3, 900, 1)], 40_000, 1e-5, seed=3)
    return ps.analyze(ps.make_run(trace + 0.3 * np.sin(1.9 * np.arange(40_000)), dt=1e-5), gain=(2, 0.02))


def _station():
    with ps.open_station("circuit-qed", seed=1) as station:
        return ps.analyze(ps.acquire(station, shots=2000))


def _calibration():
    with ps.open_station("cavity-qed", seed=1) as station:
        return ps.calibrate(station, shots=2000)


CASES = {
    "wiener": lambda: _site("wiener"),
    "record": lambda: _site("record"),
    "analytic": lambda: _site("analytic", efficiency=0.6),
    "regression": lambda: _site("regression", damping=0.3),
    "quantum": lambda: _site("quantum", shots=600, kerr=0.2),
    "ring": lambda: _lattice(1500, block=2, sites=16),
    "chain": lambda: _lattice(2000, sites=6, periodic=False),
    "one shot": lambda: _lattice(1, sites=5000),
    "trace": _trace,
    "station": _station,
    "calibration": _calibration,
}


def signatures():
    """For each public function, class and method: its arguments. Other members have none."""

    def arguments(one):
        parameters = inspect.signature(one).parameters.values() if inspect.isfunction(one) else ()
        return [[each.name, each.kind.name, each.default is each.empty] for each in parameters]

    found = {}
    for name in ps.__all__:
        found[name] = arguments(thing := getattr(ps, name))
        if inspect.isclass(thing) and thing.__module__.startswith("postselect.analysis"):
            members = {*dir(thing), *(one for base in thing.__mro__ for one in inspect.get_annotations(base))}
            found |= {f"{name}.{one}": arguments(getattr(thing, one, None)) for one in members if one[0] != "_"}
    return found
