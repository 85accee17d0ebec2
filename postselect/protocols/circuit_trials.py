"""The trials that calibrate a circuit. The record's own pumps define x and the phase 0."""

import numpy as np

from postselect.analysis.inference.device import DeviceFit
from postselect.errors import InputError
from postselect.models.devices.base import TURN, normal_modes
from postselect.protocols.campaign import Campaign
from postselect.protocols.lab import Lab

TRIALS = 12


def plain_settings(lab: Lab) -> dict[str, object]:
    """What the trials start from."""
    if not (lab["pumps.g"] and lab["pumps.readout_g"]):
        raise InputError("A calibration needs g and readout_g above 0.")
    plain = {
        "detuning": 0.0,
        "g_sum": "g",
        "quadrature": 0.0,
        "gate": "timed",
        "readout_g_sum": "g",
        "readout_gate": "timed",
    }
    return {f"pumps.{key}": value for key, value in (plain | {"readout_quadrature": 0.0, "readout_phase": 0.0}).items()}


def run(campaign: Campaign) -> DeviceFit:
    lab = campaign.lab
    g, kappa = lab["pumps.g"], lab["device.kappa"]
    gamma = 8 * g**2 / kappa
    memory, hops = 1 / (TURN * gamma), normal_modes(lab.geometry)[0]
    hopping = getattr(campaign.device, "hopping", 0) * (len(hops) > 1)

    # The sum pump alone amplifies the vacuum, whatever the phases. Its signal beats at h0, and its gain traces out
    # the readout resonator's line.
    h0, reset_only = 6 * gamma + hopping * hops.max(), {"pumps.readout_g_sum": 0.0}
    alone = {"pumps.g": 0.0, "pumps.g_sum": g, "pumps.h0": h0, **reset_only}
    gains = [
        campaign.take(f"sum pump alone, detuned by {side:g} κ", 6 * memory, alone | {"pumps.detuning": side * kappa})
        for side in (0, -0.4, 0.4)
    ]
    # The difference pump alone scatters in proportion to the quanta n, and the sum pump to n + 1.
    campaign.take("difference pump alone", 6 * memory, {"pumps.g_sum": 0.0, **reset_only})
    seen = gains[0].strongest_frequency(middle := len(hops) // 2) + hopping * hops[middle]
    campaign.guess(system_frequency=lab["pumps.system_frequency"] + seen - h0)
    lattice = {"hopping": 0.3} if hopping else {}
    campaign.refit(
        system_frequency=gamma,
        readout_frequency=kappa / 4,
        kappa=0.4,
        sum_scale=0.4,
        efficiency=0.7,
        occupation=0.5,
        kerr=100,
        **lattice,
    )
    campaign.adopt("system_frequency", "readout_frequency", "sum_scale")

    # Together the pumps squeeze, and then the phases matter. So no source is retuned from here on.
    pairs = [
        campaign.take(f"both pumps, phase {phase}°", 6 * memory, {"lo.homodyne_phase": phase, **reset_only})
        for phase in (0, 60, 120)
    ]
    campaign.search(pairs, lo_phase_offset=range(-90, 90, 15), difference_scale=(-0.25, 0, 0.25))
    campaign.refit(lo_phase_offset=30, difference_scale=0.4, stark_shift=300)
    campaign.adopt("lo_phase_offset", "difference_scale")

    # What the readout's pumps show of the state that the record has left. They are not balanced yet, so weak.
    weak, window = min(lab["pumps.readout_g"], 2.5 * g), 0.8 * memory
    readouts = [
        campaign.take(
            f"weak readout, phase {phase}°",
            4 * memory,
            {"pumps.readout_g": weak, "pumps.readout_phase": phase, "pumps.readout_quadrature": 0.75 * phase},
            window,
        )
        for phase in (0, 60, 120)
    ]
    turns = np.arange(0, 360, 40)
    campaign.search(readouts, readout_difference_phase_offset=turns, readout_sum_phase_offset=turns)
    phases = dict.fromkeys(["readout_difference_phase_offset", "readout_sum_phase_offset"], 30)
    campaign.refit(readout_difference_scale=0.4, readout_sum_scale=0.4, **phases)
    campaign.adopt(*(name for name in campaign.priors if not name.endswith("frequency")))

    for name, angle in (("x", 0), ("p", 90)):
        campaign.take(
            f"a shot that ends in {name}",
            4 * memory,
            {"pumps.readout_quadrature": angle},
            lab["timing.readout_duration"],
        )
    return campaign.finish(damping=0.5, heating=200)
