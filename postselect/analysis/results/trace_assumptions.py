"""What the numbers of a trace rest on that the record cannot test, each with the flag that chooses otherwise."""

from postselect.analysis.inference.spectral.motions import Relaxation, Resonance
from postselect.analysis.inference.spectral.responses import Coupling
from postselect.analysis.results.trace_model import Modelled

_SENTENCES = {
    "position": "The detector sees each mode's position. --coupling decay takes it to see what leaves through the "
    "mode's decay, which adds the vacuum's ½ to the variances.",
    "decay": "The detector sees what leaves through each mode's decay. --coupling position takes it to see x itself.",
    "p": "Random forces act on p alone, so a line's skew is their correlation with the detector's noise. --forces both "
    "lets them act on x too, which changes only p's variance.",
    "both": "Random forces act on both x and p, as far as the lines' skew allows. This changes p's variance and not "
    "x's; --forces p chooses the other where it can.",
    "noise": "The noise beneath a line is much like that around it, and any gentle slope of the floor is added noise. "
    "--floor response takes a slope for the detector's response, and --shot-noise FILE measures that.",
    "response": "The floor's slope is the detector's response, which is 1 at low frequencies. --floor noise takes it "
    "for added noise.",
    "measured": "The detector's response is the spectrum of the shot-noise trace, and any other slope is added noise.",
    "undone": "The variances are those of the record with the detector's roll-off and AC coupling undone.",
    "band": "Beyond the band, the record is taken to be as the model continues.",
    "overdamped": "The line at zero frequency is an overdamped mode, and no noise. --mode HZ names the true modes.",
    "coloured": "A line at zero frequency is noise, and no overdamped mode. --mode 0 makes it one.",
    "mixer": "I and Q differ in gain or are not at right angles. That is taken for the mixer's flaw, and is undone.",
    "tones": "Sharp lines of steady amplitude, or at the mains' frequencies, are tones: known signals, whose motion is "
    "no part of a mode's x. --mode HZ makes one a mode.",
    "inputs": "Linewidths are those without the inputs. In a feedback loop only a dither tells that from the loop's "
    "damping; with none, give the force's calibration with --fix mode1.drive=VALUE.",
    "equilibrium": "Each mode is in equilibrium at the given temperature. The record cannot tell that from its scale, "
    "which --sensitivity or --calibration-tone give.",
    "first channel": "The lines and their conditional variances are those of the first channel alone.",
}


def assumptions_of(found: Modelled) -> list[str]:
    if found.conditional is None:
        return []
    fit, steering, sampling = found.fit, found.advice.steering, found.data.sampling
    real, measured = not fit.model.frame.paired, fit.guide.response is not None
    lines = [one for one in fit.modes if isinstance(one, Resonance) and not one.overdamped]
    holding = {
        steering.coupling: True,
        "both" if any(map(found.conditional.joint.kicked_on_x, lines)) else steering.forces: real and lines,
        "measured" if measured else steering.floor: True,
        "undone": measured or fit.model.of_kind(Coupling),
        "band": steering.band,
        "overdamped": len(lines) < len(fit.modes) and steering.modes is None,
        "coloured": steering.modes is None and any(one not in fit.modes for one in fit.model.of_kind(Relaxation)),
        "mixer": found.mixing[0, 0] != 1,
        "tones": found.tones,
        "inputs": sampling.inputs,
        "equilibrium": found.advice.scale.temperature,
        "first channel": len(found.sources) < sampling.sources,
    }
    return [_SENTENCES[name] for name, holds in holding.items() if holds]
