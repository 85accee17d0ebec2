"""A Hamiltonian that depends on time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from postselect.errors import InputError
from postselect.models import arguments


def schedule_of(given: Any) -> tuple[Any, Callable[[float], Any] | None]:
    """One operator as the user wrote it, for its `dims`; and a checked function of the time, or None."""
    terms = isinstance(given, list | tuple) and any(map(_is_a_term, given))
    # A QuTiP operator can be called too, on a state.
    if not terms and (not callable(given) or hasattr(given, "full")):
        return given, None
    parts = [one if _is_a_term(one) else (one, lambda _: 1.0) for one in given] if terms else []
    matrices = [arguments.operator("hamiltonian", one) for one, _ in parts]
    if len({one.shape for one in matrices}) > 1:
        raise InputError("The parts of hamiltonian differ in their number of levels.")
    size = (matrices[0] if terms else arguments.operator("hamiltonian", given(0.0))).shape

    def at(time: float) -> Any:
        if terms:
            found = sum(complex(weight(time)) * one for (_, weight), one in zip(parts, matrices, strict=True))
        else:
            found = given(time)
        found = arguments.operator(f"hamiltonian at the time {time:g}", found)
        if found.shape != size or not (np.isfinite(found.data).all() and arguments.is_hermitian(found)):
            raise InputError(
                f"hamiltonian must keep its size and equal its conjugate transpose; at the time {time:g} it does not."
            )
        return found

    return parts[0][0] if terms else given(0.0), at


def _is_a_term(one: Any) -> bool:
    return isinstance(one, list | tuple) and len(one) == 2 and callable(one[1]) and not hasattr(one[1], "full")
