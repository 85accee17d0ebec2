"""Text that came from a file or a user, text for a terminal that knows few characters, and strict JSON."""

import codecs
import json
import math
import sys
import unicodedata
from typing import Any

#: The name of the error handler that spells out what an encoding lacks.
SPELL_OUT = "postselect-spell-out"
_SPELLINGS = {
    "−": "-",
    "–": "-",
    "√": "sqrt",
    "≥": ">=",
    "≤": "<=",
    "≈": "~",
    "±": "+-",
    "×": "x",
    "½": "1/2",
    "°": "deg",
}


def printable(text: str) -> str:
    """The text on one line, without the characters that would steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def for_the_terminal(text: str) -> str:
    """With nothing that standard output cannot encode, as a Windows pipe cannot encode Greek letters."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)


def as_json_text(content: dict[str, Any]) -> str:
    return json.dumps(_without_nan(content), allow_nan=False)


def _without_nan(value: Any) -> Any:
    """JSON has null for a number that could not be determined."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _spelt(character: str) -> str:
    """
    >>> "".join(map(_spelt, "ηΓχ²−"))
    'etaGammachi2-'
    """
    if (words := unicodedata.name(character, "").split())[:1] == ["GREEK"]:
        return words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()
    return (
        _SPELLINGS.get(character) or unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() or "?"
    )


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


codecs.register_error(SPELL_OUT, _spell_out)
