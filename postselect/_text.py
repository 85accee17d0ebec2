"""Text that came from a file or a user."""


def printable(text: str) -> str:
    """The text on one line, without the characters that would steer a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
