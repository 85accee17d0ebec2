"""An instrument's end of a link: it parses commands, keeps settings and queues errors."""

import math
import re
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

Reply = str | bytes | None
_MULTIPLIERS = {"GHZ": 1e9, "MHZ": 1e6, "KHZ": 1e3, "MS": 1e-3, "US": 1e-6, "NS": 1e-9, "MV": 1e-3}
_TEXTS = {
    -104: "Data type error",
    -109: "Missing parameter",
    -113: "Undefined header",
    -221: "Settings conflict",
    -222: "Data out of range",
    -224: "Illegal parameter value",
    -240: "Hardware error",
    -350: "Queue overflow",
}


class CommandError(Exception):
    """A command that the instrument refuses, with SCPI's code for the reason."""

    def __init__(self, code: int) -> None:
        self.code = code


@dataclass(frozen=True)
class Knob:
    """A setting that one header sets and queries."""

    default: Any
    parse: Callable[[str], Any]


def number(default: float, low: float = -math.inf, high: float = math.inf) -> Knob:
    """A whole default makes a whole setting."""

    def parse(text: str) -> float:
        found = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?)\s*([A-Z]*)", text)
        if found is None:
            raise CommandError(-104)
        value = float(found[1]) * _MULTIPLIERS.get(found[2], 1)
        if not (low <= value <= high and math.isfinite(value)):
            raise CommandError(-222)
        return round(value) if isinstance(default, int) else value

    return Knob(default, parse)


def choice(*words: str) -> Knob:
    """Words with their short forms in capitals. The first is the default, and the short form is the reply."""
    shorts = [re.sub("[a-z]", "", word) for word in words]
    known = {form: short for word, short in zip(words, shorts, strict=True) for form in (word.upper(), short)}
    return _one_of(shorts[0], known)


def switch(default: int = 0) -> Knob:
    return _one_of(default, {"0": 0, "OFF": 0, "1": 1, "ON": 1})


def _one_of(default: Any, known: Mapping[str, Any]) -> Knob:
    def parse(text: str) -> Any:
        if text not in known:
            raise CommandError(-224)
        return known[text]

    return Knob(default, parse)


def block(data: bytes) -> bytes:
    """A binary block of definite length.

    >>> block(b"abc")
    b'#13abc'
    """
    return b"#%d%d" % (len(str(len(data))), len(data)) + data


class Endpoint:
    """Headers are written as in a manual: short forms in capitals, optional nodes in brackets, # for a number.

    A setting is found under its short form without the optional nodes, as in `self["CHAN1:RANG"]`.
    """

    identity: ClassVar[str]
    knobs: ClassVar[Mapping[str, Knob]] = {}
    #: Headers that do something, each with the name of a method that takes the argument.
    actions: ClassVar[Mapping[str, str]] = {}
    #: The settings that the last user has left, where they differ from those after a reset.
    left: ClassVar[Mapping[str, Any]] = {}
    terminator: ClassVar[bytes] = b"\n"
    queue_length: ClassVar[int] = 30

    def __init__(self) -> None:
        self.errors: deque[int] = deque()
        self._values: dict[str, Any] = dict(self.left)
        #: Whether the common reference reaches it.
        self.referenced = True
        #: The starts of the keys that it does not know, for lack of an option.
        self.absent: tuple[str, ...] = ()

    @property
    def locked(self) -> bool:
        """Whether it follows the common reference."""
        return self.referenced

    def __getitem__(self, key: str) -> Any:
        return self._values[key] if key in self._values else self.knobs[self._find(key)[0]].default

    def __setitem__(self, key: str, value: Any) -> None:
        self._values[key] = value

    def handle(self, message: str) -> bytes:
        """Run one line of commands, and return the line of replies, if any."""
        replies, path = [], ""
        for command in filter(None, map(str.strip, re.split("[;\r]", message.upper()))):
            try:
                header, argument = self._split(command)
                if path and header[0] not in ":*" and _lookup(type(self), path + header):
                    header = path + header
                path = path if header[0] == "*" else header[: header.rfind(":") + 1]
                if (reply := self._run(header, argument)) is not None:
                    replies.append(reply.encode() if isinstance(reply, str) else reply)
            except CommandError as error:
                self.push_error(error.code)
        return b";".join(replies) + self.terminator if replies else b""

    def push_error(self, code: int) -> None:
        if len(self.errors) < self.queue_length:
            self.errors.append(code if len(self.errors) < self.queue_length - 1 else -350)

    def _split(self, command: str) -> tuple[str, str]:
        header, *rest = command.split(None, 1)
        return header, "".join(rest)

    def _run(self, header: str, argument: str) -> Reply:
        pattern, key = self._find(header)
        if key.startswith(self.absent):
            raise CommandError(-113)
        if pattern not in self.knobs:
            reply: Reply = getattr(self, {**_COMMON, **self.actions}[pattern])(argument)
            return reply
        if header.endswith("?"):
            return self._format(key, self[key])
        if not argument:
            raise CommandError(-109)
        self[key] = self.knobs[pattern].parse(argument)
        return None

    def _format(self, key: str, value: Any) -> str:
        return f"{value:.14E}" if isinstance(value, float) else str(value)

    def _find(self, header: str) -> tuple[str, str]:
        if (found := _lookup(type(self), header)) is None:
            raise CommandError(-113)
        return found

    def _identify(self, _: str) -> Reply:
        return self.identity

    def _clear(self, _: str) -> Reply:
        self.errors.clear()
        return None

    def _reset(self, _: str) -> Reply:
        self._values.clear()
        return None

    def _one(self, _: str) -> Reply:
        return "1"

    def _zero(self, _: str) -> Reply:
        return "0"

    def _nothing(self, _: str) -> Reply:
        return None

    def _status_byte(self, _: str) -> Reply:
        return "4" if self.errors else "0"

    def _pop_error(self, _: str) -> Reply:
        code = self.errors.popleft() if self.errors else 0
        return f'{code},"{_TEXTS.get(code, "No error")}"'


_COMMON = {
    "*IDN?": "_identify",
    "*CLS": "_clear",
    "*RST": "_reset",
    "*OPC?": "_one",
    "*WAI": "_nothing",
    "*TST?": "_zero",
    "*STB?": "_status_byte",
    "SYSTem:ERRor:[NEXT]?": "_pop_error",
}


def _lookup(kind: type[Endpoint], header: str) -> tuple[str, str] | None:
    """The pattern that a header matches, and the key of its setting."""
    text = ":" + header.lstrip(":")
    for pattern, expression, key in _table(kind):  # type: ignore[arg-type]
        if found := expression.fullmatch(text):
            return pattern, key.replace("#", "".join(found.groups()))
    return None


@cache
def _table(kind: type[Endpoint]) -> list[tuple[str, re.Pattern[str], str]]:
    rows = []
    for pattern in (*kind.actions, *kind.knobs, *_COMMON):
        expression, shorts = "", []
        for node in pattern.rstrip("?").split(":"):
            word, optional = node.strip("[]#"), node.startswith("[")
            short, numbered = re.sub("[a-z]", "", word), node.endswith("#")
            forms = f"(?:{re.escape(short)}|{re.escape(word.upper())})" + r"([1-9]\d?)" * numbered
            expression += f"(?::{forms})" + "?" * optional
            shorts += [] if optional else [short + "#" * numbered]
        ending = r"\??" if pattern in kind.knobs else r"\?" * pattern.endswith("?")
        rows.append((pattern, re.compile(expression + ending), ":".join(shorts)))
    return rows
