"""The error and the warning that postselect raises on purpose."""


class InputError(ValueError):
    """A file, a setting or an argument cannot be used. The message names the cause."""


class PostselectWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""
