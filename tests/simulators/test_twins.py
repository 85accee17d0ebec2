"""The twins' physics, against the ideal engines and closed forms, which share none of the devices' equations."""

import math

import numpy as np
import pytest
import qutip

import postselect as ps

TURN = 2 * math.pi
PERFECT = {"twin.efficiency": 1, "amplifier_noise": 0, "electronic_noise": 0}
FAST_CIRCUIT = PERFECT | {"twin.bandwidth": 1e7, "twin.damping": 0, "sample_rate": 5e8, "decimation": 50}
FAST_CIRCUIT |= {f"twin.{name}": 0 for name in ("kerr", "stark_shift", "heating", "phase_slip")}


def truth(name, settings, measure="x"):
    with ps.open_station(name, settings=settings) as station:
        return station.twin.truth(station.digitizer, measure)


def ideal(model, duration=80e-6):
    made = ps.simulate(model, shots=1, duration=duration, dt=duration / 800, keep=["covariances"], times=[duration])
    return made.covariances.values.reshape(made.covariances.shape[-2:])


@pytest.mark.parametrize(
    ("knobs", "model"),
    [
        ({}, {}),
        ({"g_sum": 80e3}, {"g_sum": TURN * 80e3}),
        ({"g_sum": 110e3, "h0": 45e3}, {"g_sum": TURN * 110e3, "h0": TURN * 45e3}),
        ({"twin.kappa": 4e5, "g": 31.6e3}, {"kappa": TURN * 4e5, "g": TURN * 31.6e3}),
    ],
)
@pytest.mark.long
def test_the_circuit_twin_is_the_two_mode_model(knobs, model):
    expected = ideal(ps.Circuit(**{"h0": TURN * 20e3, "g": TURN * 1e5, "kappa": TURN * 4e6} | model))
    found = [truth("circuit-qed", FAST_CIRCUIT | knobs | {"reset_duration": 1e-4}, one) for one in "xp"]
    assert [one["conditional_variance"] for one in found] == pytest.approx(expected.diagonal()[::2], rel=5e-3)


@pytest.mark.long
def test_kerr_stark_and_heating_against_a_master_equation():
    """The resonator is eliminated there, and the Kerr term is exact. Here it is a mean field."""
    kerr, stark, heating, duration = 400, 2000, 3000, 16e-6
    side_effects = {"twin.kerr": kerr, "twin.stark_shift": stark / 100, "twin.heating": heating / 100}
    blind = FAST_CIRCUIT | {"twin.efficiency": 0, "twin.kappa": 4e8, "duration": duration, "reset_duration": 1e-4}
    blind |= {"twin.difference_scale": 1820e3, "twin.sum_scale": 1640e3, "twin.calibration_g": 0}
    blind |= {"twin.readout_difference_scale": 2050e3, "twin.readout_sum_scale": 1910e3}
    settings = blind | side_effects  # These pumps are ten times as strong as the usual ones.
    a = qutip.destroy(40)
    x, p = (a + a.dag()) / 2**0.5, 1j * (a.dag() - a) / 2**0.5

    def exact(kerr):
        energy = TURN * ((20e3 - 2 * stark) * a.dag() * a - kerr / 2 * a.dag() ** 2 * a**2)
        jumps = [(TURN * 20e3) ** 0.5 * x, (2 * heating) ** 0.5 * a, (2 * heating) ** 0.5 * a.dag()]
        start = qutip.thermal_dm(40, heating / (TURN * 10e3))
        return np.array(qutip.expect([x**2, p**2], qutip.mesolve(energy, start, [0, duration], jumps).final_state))

    found = np.array([truth("circuit-qed", settings, one)["conditional_variance"] for one in "xp"])
    assert found == pytest.approx(exact(kerr), rel=3e-3)
    assert np.abs(exact(0) / exact(kerr) - 1).max() > 0.01


def test_the_light_shift_detunes_the_drive():
    """A detuned spin precesses about a tilted axis. Its mean inversion must follow Rabi's formula."""
    weak = {"gamma_prime": 2e-4, "readout_gamma_prime": 2e-4, "duration": 1e-3, "twin.bandwidth": 2e5}
    with ps.open_station("cavity-qed", seed=1, settings=weak | {"twin.light_shift": 7.5e6}) as station:
        station.twin.calibration_gamma_prime(0)
        time = np.arange(0.5, round(1e-3 / station.digitizer.dt)) * station.digitizer.dt
        mean = station.digitizer.traces().mean(0)[0, : len(time)]

    def left(detuning):
        shape = np.c_[np.cos(TURN * np.hypot(2e3, detuning) * time), np.sin(TURN * np.hypot(2e3, detuning) * time)]
        return np.linalg.lstsq(np.c_[shape, np.ones(len(time))], mean)[1][0]

    detunings = np.arange(0, 3000, 10)
    assert detunings[np.argmin([left(one) for one in detunings])] == pytest.approx(7.5e6 * 2e-4, rel=0.03)


def test_the_wrong_homodyne_phase_learns_nothing_of_x():
    found = truth("circuit-qed", FAST_CIRCUIT | {"homodyne_phase": 90})
    assert found["conditional_variance"] == pytest.approx(0.5, rel=0.02)


def test_detuned_pumps_measure_more_weakly():
    # Half a linewidth off, Γ halves, and the signal's phase turns by 45°.
    best = truth("circuit-qed", FAST_CIRCUIT | {"detuning": 2e6, "homodyne_phase": -45})
    assert best["homodyne_phase_deg"] == pytest.approx(0, abs=0.01)
    assert best["gamma_hz"] == pytest.approx(10e3, rel=2e-3)
    # The resonator also pushes back, with a spring of half the resonant Γ.
    expected = ideal(ps.GaussianModel(TURN * np.diag([30e3, 20e3]), [[math.sqrt(TURN * 10e3), 0]]))
    assert best["conditional_variance"] == pytest.approx(expected[0, 0], rel=0.01)


@pytest.mark.parametrize(("cooperativity", "efficiency"), [(1e6, 1), (0.005, 0.5)])
def test_the_cavity_twin_is_the_large_spin(cooperativity, efficiency):
    fast = {"twin.kappa": 2e7, "twin.bandwidth": 2e5, "sample_rate": 1e7, "decimation": 10, "duration": 4e-4}
    settings = PERFECT | fast | {"twin.cooperativity": cooperativity, "twin.efficiency": efficiency}
    scattering = TURN * 0.2 / cooperativity
    rates = {"rabi": TURN * 2e3, "gamma": TURN * 2e3, "loss": 0.3 * scattering, "dephasing": 0.7 * scattering}
    expected = ideal(ps.LargeSpin(**rates, efficiency=efficiency), 4e-4)
    assert truth("cavity-qed", settings)["conditional_variance"] == pytest.approx(expected[0, 0], rel=6e-3)


def test_the_lattice_twin_has_the_papers_correlator():
    settings = FAST_CIRCUIT | {
        "sites": 12,
        "twin.kappa": 4e7,
        "twin.difference_scale": 575.5e3,
        "twin.sum_scale": 518.6e3,
    }
    found = truth("circuit-lattice", settings, "p")["covariance"][0, :4]
    assert found == pytest.approx([0.629104, 0.073409, 0.032204, 0.012457], abs=1.5e-3)


def test_a_drive_across_the_spin_gives_rabi_oscillations_of_the_known_size():
    with ps.open_station("cavity-qed", seed=1, settings={"phase": 90, "gamma_prime": 2e-3, "shots": 400}) as station:
        mean = station.digitizer.traces()[:, 0, :125].mean(0)
    # Volts are 2√(ηΓ) x times the vacuum's two-sided noise, and x swings by √(N/2).
    expected = 2 * math.sqrt(0.55 * TURN * 20) * 2e-5 / math.sqrt(2) * 100
    assert mean.std() * math.sqrt(2) == pytest.approx(expected, rel=0.01)
    assert mean.mean() == pytest.approx(3e-3, abs=3e-4)


def test_a_run_holds_none_of_the_twins_constants():
    with ps.open_station("circuit-qed", seed=1, settings={"twin.damping": 171.234, "variation": 0}) as station:
        run = ps.acquire(station, shots=40)
    assert "171.234" not in str(run.attrs)
    assert "variation" not in str(run.attrs)


@pytest.mark.parametrize(
    ("name", "settings", "h0"),
    [("circuit-qed", FAST_CIRCUIT, 1), ("circuit-qed", FAST_CIRCUIT | {"h0": -20e3}, -1), ("cavity-qed", PERFECT, -1)],
)
def test_the_state_tilts_with_the_sign_of_h0(name, settings, h0):
    """The variances of x and p do not feel that sign. The one at 45° is their mean plus u."""
    x, p, between = (truth(name, settings, angle)["conditional_variance"] for angle in (0, math.pi / 2, math.pi / 4))
    assert between - (x + p) / 2 == pytest.approx(0.309017 * h0, rel=0.05)
