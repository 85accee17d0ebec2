"""Reading a stored filter."""

import numpy as np
import xarray as xr

from postselect._typing import PathLike
from postselect.analysis.filters.base import EXTENDED, Filter
from postselect.analysis.filters.kalman import KalmanFilter
from postselect.analysis.filters.labelled import LabelledFilter
from postselect.analysis.filters.linear import LocalFilter
from postselect.analysis.filters.logistic import LogisticFilter
from postselect.analysis.filters.network import NetworkFilter
from postselect.analysis.filters.uniform import UniformFilter
from postselect.errors import InputError
from postselect.records.storage import open_stored

_FORMS: dict[str, type[Filter]] = {
    form._form: form for form in (LocalFilter, UniformFilter, NetworkFilter, LabelledFilter, LogisticFilter)
}


def load_filter(path: PathLike) -> Filter:
    """Read a filter that `Filter.save` or `postselect design` stored.

    Args:
        path: Its netCDF file.

    Returns:
        The filter.

    Raises:
        InputError: If the file is missing or damaged, holds no filter, or comes from a later format.

    >>> run = ps.simulate(ps.Oscillator(), shots=500, seed=1).run
    >>> ps.design(run, method="wiener").save("filter.nc")
    >>> ps.load_filter("filter.nc").method
    'wiener'
    """
    return filter_from(open_stored(path, kind="filter"), str(path))


def filter_from(stored: xr.Dataset, source: str) -> Filter:
    form = str(stored.attrs.get("form"))
    kind = _FORMS.get(form.removesuffix(EXTENDED))
    if form == "replay":
        from postselect.analysis.filters.replaying import ReplayFilter  # The models are slow to load.

        kind = ReplayFilter
    elif form.removesuffix(EXTENDED) == "sme":
        from postselect.analysis.filters.sme import SmeFilter

        kind = SmeFilter
    if kind is None:
        raise InputError(f"{source} holds a filter of the form {form!r}, unknown here. Upgrade postselect.")
    try:
        for name, variable in stored.data_vars.items():
            if variable.dtype.kind == "f" and not str(name).endswith("angle") and not np.isfinite(variable).all():
                raise ValueError(f"{name} is not finite")
        if kind is not LabelledFilter:
            return (KalmanFilter if "model_targets" in stored else kind)._from_stored(stored)
        prefixes = (f"member{index}_" for index in range(int(stored["label_member"].max()) + 1))
        members = [filter_from(part(stored, one).assign_attrs(stored[f"{one}scale"].attrs), source) for one in prefixes]
        return kind._from_stored(stored, _members=members)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source} holds a damaged filter ({error}).") from error


def part(whole: xr.Dataset, prefix: str) -> xr.Dataset:
    """The variables that `Filter._nested` stored under a prefix."""
    own = whole[[name for name in whole.data_vars if str(name).startswith(prefix)]]
    names = {name: str(name).removeprefix(prefix) for name in {*own.variables, *own.dims}}
    return own.rename(names).drop_attrs(deep=False)
