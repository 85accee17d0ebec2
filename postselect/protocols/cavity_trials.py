"""The trials that calibrate atoms in a cavity. The record's own probe defines the phase 0."""

from postselect.analysis.inference.device import DeviceFit
from postselect.errors import InputError
from postselect.models.devices.base import TURN
from postselect.protocols.campaign import Campaign
from postselect.protocols.lab import Lab
from postselect.protocols.phases import weak_probes

TRIALS = 7


def plain_settings(lab: Lab) -> dict[str, object]:
    """What the trials start from."""
    if not (lab["drive.rabi_frequency"] and lab["probe.gamma_prime"] and lab["probe.readout_gamma_prime"]):
        raise InputError("A calibration needs rabi_frequency, gamma_prime and readout_gamma_prime above 0.")
    gates = dict.fromkeys(["drive.gate", "probe.gate", "probe.readout_gate"], "timed")
    zeros = ["drive.detuning", "drive.phase", "probe.probe_detuning", "probe.readout_phase", "timing.drive_overhang"]
    return gates | dict.fromkeys(zeros, 0.0)


def run(campaign: Campaign) -> DeviceFit:
    lab = campaign.lab
    rabi, atoms, window = lab["drive.rabi_frequency"], lab["device.atoms"], lab["timing.readout_duration"]

    probes = weak_probes(lab)
    swings = [
        campaign.take(
            f"Rabi oscillation, phases {axis}° and {phase}°",
            duration / rabi,
            probes | {"drive.phase": axis, "lo.homodyne_phase": phase},
            window,
        )
        for axis, duration in ((0, 2.25), (90, 2.4))
        for phase in (0, 90)
    ]
    records = [one.of_the_record() for one in swings]
    strongest = max(records, key=lambda one: float(one.mean.std()))
    campaign.guess(
        rabi_scale=lab["drive.rabi_scale"] * strongest.strongest_frequency() / rabi,
        detector_offset=float(campaign.trials["noise, LO on"].mean.mean())
        * (not lab.digitizer.intermediate_frequency()),
    )
    campaign.priors["detector_offset"] = 0.1
    campaign.search(records, drive_phase_offset=range(0, 360, 30), lo_phase_offset=range(-90, 90, 30))
    dark = [one for name, one in campaign.trials.items() if name.startswith("noise")]
    campaign.refit(
        dark + records,
        rabi_scale=0.1,
        transition_frequency=rabi / 4,
        drive_phase_offset=30,
        lo_phase_offset=30,
        efficiency=0.7,
    )
    campaign.search(swings, readout_probe_phase_offset=range(0, 360, 30))
    campaign.refit(readout_probe_phase_offset=30, readout_probe_scale=0.5, probe_scale=0.5, atoms=0.5)
    campaign.adopt(
        "rabi_scale", "transition_frequency", "drive_phase_offset", "lo_phase_offset", "readout_probe_phase_offset"
    )
    campaign.relock("drive")

    # At full strength the back-action shows, which tells Γ from η. Away from phase 0 it also shows the sign of h0.
    memory = 2 / (TURN * lab["probe.gamma_prime"] * atoms)
    duration = min(8 * memory, 4 / rabi)
    shots = [
        campaign.take(f"a shot at phase {phase}°", duration, {"lo.homodyne_phase": phase}, window)
        for phase in (0, 50, -50)
    ]
    device = campaign.device
    campaign.search(shots, drive_phase_offset=(0, 180))
    if campaign.device != device:
        campaign.guess(lo_phase_offset=device.lo_phase_offset + 180)
    return campaign.finish(cooperativity=0.5, light_shift=100, transverse_noise=0.2)
