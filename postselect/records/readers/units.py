"""Units and the names of settings, as files spell them."""

import re

_BASES = {
    "s": ("s", "sec", "secs", "second", "seconds", "sekunde", "sekunden", "seconde", "secondes"),
    "V": ("v", "volt", "volts"),
    "Hz": ("hz", "sa/s", "s/s", "sps"),
}
_SMALL = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_SMALL |= {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
#: Letter case cannot be trusted, and nobody means megaseconds or millihertz here.
_PREFIXES = {"s": _SMALL, "V": _SMALL | {"k": 1e3}, "Hz": {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}}
_UNITS = {
    prefix + word: (factor, base)
    for base, words in _BASES.items()
    for word in words
    for prefix, factor in _PREFIXES[base].items()
} | {"min": (60.0, "s")}

#: Each as `plain` leaves it.
INTERVAL = {
    "dt",
    "sampleinterval",
    "samplinginterval",
    "sampleperiod",
    "samplingperiod",
    "timestep",
    "deltax",
    "deltat",
}
INTERVAL |= {"increment", "xinc", "xincr", "xincrement", "tinc", "timeincrement", "wfincrement", "horizinterval"}
RATE = {"fs", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency", "samplerateinhz"}
START = {"t0", "x0", "start", "starttime", "xorg", "xorigin", "wfstartoffset"}
TIME = {
    "t",
    "time",
    "times",
    "timeaxis",
    "xaxis",
    "xvalue",
    "zeit",
    "temps",
    "tiempo",
    "tempo",
    "tijd",
    "czas",
    "время",
    "时间",
}
LENGTH = {"recordlength", "points", "npoints", "numpoints", "numberofpoints"}
VERTICAL_UNITS, HORIZONTAL_UNITS = {"verticalunits", "verticalunit", "yunits", "yunit"}, {"horizontalunits", "xunits"}


def plain(name: str) -> str:
    """Without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def scale_of(units: str) -> tuple[float, str]:
    """The factor to seconds, volts or hertz, and that unit. Any other unit stays as it is.

    >>> [scale_of(text) for text in ("(ms)", "µV", "GSa/s", "A")]
    [(0.001, 's'), (1e-06, 'V'), (1000000000.0, 'Hz'), (1.0, 'A')]
    """
    text = units.strip().strip("()[]").strip()
    # Micro is the only prefix outside ASCII, so it is known in any code page.
    return _UNITS.get(re.sub(r"^[^\x00-\x7f]+(?=[sv])", "u", text.lower()), (1.0, text))


def is_unit(text: str) -> bool:
    return scale_of(text)[1] in _BASES or bool(re.fullmatch(r"\s*(\(.*\)|\[.*\])\s*", text))


def split_label(label: str) -> tuple[str, str]:
    """A name, and the unit that is written after it.

    >>> [split_label(text) for text in ("Time (ms)", "t_us", "CH1/mV", "Channel A")]
    [('Time', 'ms'), ('t', 'us'), ('CH1', 'mV'), ('Channel A', '')]
    """
    label = label.strip().lstrip("#% ")
    if found := re.fullmatch(r"(.*?)\s*[(\[]([^()\[\]]*)[)\]]", label):
        return found[1], found[2]
    found = re.fullmatch(r"(.+?)(?:\s+in\s+|\s*[_/\s,]\s*)([^_/\s]+)", label, re.IGNORECASE)
    return (found[1], found[2]) if found and is_unit(found[2]) else (label, "")
