"""Units and the names of settings, as files spell them."""

import re
import unicodedata
from functools import lru_cache

_BASES = {
    "s": ("s", "sec", "secs", "second", "seconds", "sekunde", "sekunden", "seconde", "secondes"),
    "V": ("v", "volt", "volts"),
    "Hz": ("hz", "sa/s", "s/s", "sps"),
}
_SMALL = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_SMALL |= {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
#: Letter case cannot be trusted, and nobody means megaseconds or millihertz here.
_PREFIXES = {"s": _SMALL, "V": _SMALL | {"k": 1e3}, "Hz": {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}}
#: Units of time that are also common words in names, as in v_min and adc_fs.
_LONG_TIMES = {"min": 60.0, "minute": 60.0, "minutes": 60.0, "h": 3600.0, "hour": 3600.0, "hours": 3600.0}
_LONG_TIMES |= {"day": 86400.0, "days": 86400.0}
_UNITS = {
    prefix + word: (factor, base)
    for base, words in _BASES.items()
    for word in words
    for prefix, factor in _PREFIXES[base].items()
} | {word: (factor, "s") for word, factor in _LONG_TIMES.items()}
#: What else a row of units may hold: units that are kept as they are, and marks for none.
_OTHER_UNIT = re.compile(r"[kmunpµμ]?(a|w|n|m|k|t|pa|rad|ohm)|db[mvc]?|deg|°c?|%|counts?|lsb|adu|(m|rad|1)/s\S*", re.I)
_NO_UNIT = re.compile(r"[-–—#/.?]*|a\.? ?u\.?|arb\.?( ?u(nits?)?\.?)?|none|n/?a|unitless", re.I)

#: The unit of a clock that counts its own cycles.
TICKS = "ticks"

#: The names below are as `plain` leaves them. These are sample intervals that their makers define to be in seconds.
INTERVAL_IN_SECONDS = {"xinc", "xincr", "xincrement", "wfincrement", "horizinterval", "hresolution", "tinterval"}
INTERVAL = INTERVAL_IN_SECONDS | {"dt", "sampleinterval", "samplinginterval", "sampleperiod", "samplingperiod"}
INTERVAL |= {"timestep", "deltax", "deltat", "increment", "tinc", "timeincrement", "xspacing", "timeinterval"}
#: A step in time in gwpy's files, and in space in many others.
STEP = {"dx"}
RATE = {"fs", "samplerate", "samplingrate", "samplingfrequency", "samplefrequency", "samplerateinhz", "srate"}
RATE |= {"samplingfreq", "samplefreq", "samplespersecond", "fsample"}
CLOCK_BASE = {"clockbase", "clockrate", "clockfrequency", "tickrate", "tickspersecond"}
START = {"t0", "x0", "start", "starttime", "xorg", "xorigin", "wfstartoffset", "tstart", "xstart", "hoffset"}
TIME = {"t", "time", "times", "timeaxis", "xaxis", "xvalue", "tlist", "tsave", "tvec", "taxis", "timevector"}
TIME |= {
    "timearray",
    "elapsedtime",
    "relativetime",
    "zeit",
    "temps",
    "tiempo",
    "tempo",
    "tijd",
    "czas",
    "время",
    "时间",
}
STAMP = {"timestamp", "timestamps", "tick", "ticks", "datetime", "date", "epoch", "unixtime", "walltime"}
LENGTH = {"recordlength", "points", "npoints", "numpoints", "numberofpoints"}
SEGMENT_LENGTH = {"segmentsize", "segmentlength", "pointspersegment", "samplespersegment", "samplespershot"}
VERTICAL_UNITS = {"verticalunits", "verticalunit", "yunits", "yunit", "vunit"}
HORIZONTAL_UNITS = {"horizontalunits", "horizontalunit", "xunits", "xunit", "hunit", "timeunit", "timeunits"}
HORIZONTAL_UNITS |= {"tunit", "tunits", "dtunit", "dtunits", "wfxunitstring"}
_OF_TIME = TIME | STAMP | INTERVAL | START | {"delay", "tau", "elapsed"}


@lru_cache(2**16)
def plain(name: str) -> str:
    """Without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def scale_of(units: str) -> tuple[float, str]:
    """The factor to seconds, volts or hertz, and that unit. Any other unit stays as it is.

    >>> [scale_of(text) for text in ("(ms)", "µV", "GSa/s", "A", "milliseconds since 2020-01-01")]
    [(0.001, 's'), (1e-06, 'V'), (1000000000.0, 'Hz'), (1.0, 'A'), (0.001, 's')]
    """
    text = unicodedata.normalize("NFKC", units.strip()).strip("()[]").strip()
    # Micro is the only prefix outside ASCII, so it is known in any code page.
    word = re.sub(r"^(?:[^\x00-\x7f]+|\$?\\mu\$? ?|mu)(?=[sv])", "u", text.lower().partition(" since ")[0]).rstrip("$")
    return _UNITS.get(word.replace(" ", ""), (1.0, text))


def is_unit(text: str) -> bool:
    return scale_of(text)[1] in _BASES or bool(re.fullmatch(r"\s*([(（].*[)）]|\[.*\])\s*", text))


def may_be_unit(text: str) -> bool:
    """Whether it could fill a cell in a row of units."""
    return is_unit(text) or is_placeholder(text) or bool(_OTHER_UNIT.fullmatch(text.strip()))


def is_placeholder(text: str) -> bool:
    return bool(_NO_UNIT.fullmatch(text.strip("()[] ")))


def split_label(label: str) -> tuple[str, str]:
    """A name, and the unit that is written after it.

    >>> [split_label(text) for text in ("Time (ms)", "t_us", "CH1/mV", "Channel A", "v_min", "timeNs")]
    [('Time', 'ms'), ('t', 'us'), ('CH1', 'mV'), ('Channel A', ''), ('v_min', ''), ('time', 'Ns')]
    """
    label = label.translate(str.maketrans("（）［］【】", "()[][]")).strip().lstrip("#% ")
    if found := re.fullmatch(r"(.*?)[\s_]*[(\[](?!\d+[)\]])([^()\[\]]*)[)\]]", label):
        return found[1], found[2]
    found = re.fullmatch(r"(.+?)(?:[\s_]+in[\s_]+|\s*[_/\s,.-]\s*)([^_/\s.-]+)", label, re.IGNORECASE)
    if found and is_unit(found[2]) and (found[2].lower() not in (*_LONG_TIMES, "fs") or _is_of_time(*found.groups())):
        return found[1], found[2]
    found = re.fullmatch(r"(time|timestamp|dt|t)([mµμunp]s)", label, re.IGNORECASE)
    return (found[1], found[2]) if found else (label, "")


def _is_of_time(name: str, unit: str) -> bool:
    return plain(name) in _OF_TIME and (unit.lower() != "min" or plain(name) not in ("t", "dt"))


@lru_cache(2**16)
def name_and_unit(path: str) -> tuple[str, str]:
    """Those of an array or a setting, without the groups above it. Only a time is taken to end in a unit of time.

    >>> [name_and_unit(path) for path in ("run 1/t_ns", "scope/rate (MSa/s)", "counts_s")]
    [('t', 'ns'), ('rate', 'MSa/s'), ('counts_s', '')]
    """
    last = re.split(r"/(?![^(\[]*[)\]])", path)[-1]
    name, unit = split_label(last)
    words = {plain(name), *re.split(r"[\W_\d]+", name.casefold())}
    doubtful = scale_of(unit)[1] == "s" and not last.endswith((")", "]")) and not words & _OF_TIME
    return (last, "") if doubtful else (name, unit)
