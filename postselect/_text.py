"""Text that came from a file or a user, and text for a terminal that knows few characters."""

import codecs
import sys
import unicodedata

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
