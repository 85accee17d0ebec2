"""The errors and the warning that postselect raises on purpose."""


class _OneMessage(Exception):
    def __str__(self) -> str:
        # QCoDeS appends arguments to an error that passes through a parameter.
        return str(self.args[0]) if self.args else ""


class InputError(_OneMessage, ValueError):
    """A file, a setting or an argument cannot be used. The message names the cause.

    >>> ps.make_run([[1, 2, 3]], dt=-1)  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    InputError: dt must be positive
    """


class InstrumentError(_OneMessage, RuntimeError):
    """An instrument failed, or could not be reached. The message names it.

    >>> with ps.open_station("transmon") as station:  # doctest: +IGNORE_EXCEPTION_DETAIL
    ...     station.twin.inject("cluster", "drop")
    ...     ps.acquire(station, shots=100)
    Traceback (most recent call last):
    InstrumentError: cluster failed
    """


class PostselectWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it.

    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=ps.PostselectWarning):  # A doubt then stops the work.
    ...     made = ps.simulate(ps.Oscillator(), shots=10)
    """
