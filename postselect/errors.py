"""The errors and the warning that postselect raises on purpose."""


class _OneMessage(Exception):
    def __str__(self) -> str:
        # QCoDeS appends arguments to an error that passes through a parameter.
        return str(self.args[0]) if self.args else ""


class InputError(_OneMessage, ValueError):
    """A file, a setting or an argument cannot be used. The message names the cause."""


class InstrumentError(_OneMessage, RuntimeError):
    """An instrument failed, or could not be reached. The message names it."""


class PostselectWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""
