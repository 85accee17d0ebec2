"""What a file holds, and why it is read as it is."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from postselect.errors import InputError
from postselect.records.readers import arrays, formats, sources
from postselect.records.readers.contents import Contents, some_of
from postselect.records.readers.request import Request
from postselect.records.readers.settings import text_of

#: A table has no arrays until its layout is known, so its reader asks for these as it opens the file.
_SETTLES_A_TABLE = re.compile(r"--(axes|decimal|record)\b")


def survey(request: Request) -> dict[str, Any]:
    """That of the first file, with the keys format, instrument, arrays, settings and reasons.

    A file that opens, but leaves a choice to the user, is described as far as the reading got.
    """
    source = request.sources[0]
    file, options = next(iter(source.values())), sources.split_options(source, request.options)[0]
    why = [f"The names of the files make them the channels {some_of(list(source))}."] * (len(source) > 1)
    if len(request.sources) > 1:
        why.append(f"{len(request.sources)} files or groups of files give their shots in turn, from {file.name} on.")
    blank = {"instrument": "", "arrays": [], "settings": {}, "reasons": why}
    with formats.stored_run(file, options) as path:
        if path is not None:
            return {"format": "postselect", **blank, "arrays": _stored_in(path)}
    with ExitStack() as stack:
        try:
            contents = stack.enter_context(formats.opened(file, options))
        except InputError as error:
            if not _SETTLES_A_TABLE.search(str(error)):
                raise
            return {"format": formats.format_of(file, options), **blank}
        found = _held(contents)
        try:
            arrays.run_from(contents, options)
        except InputError:
            contents.reasons += contents.notes
        return found | {"reasons": list(dict.fromkeys(why + contents.reasons))}


def _stored_in(path: Path) -> list[dict[str, Any]]:
    with h5py.File(path, locking=False) as stored:
        return [
            _entry(name, one.shape, text_of(one.attrs.get("units", "")))
            for name, one in stored.items()
            if getattr(one, "size", 0)
        ]


def _held(contents: Contents) -> dict[str, Any]:
    listed = [_entry(name, one.shape, one.units) for name, one in contents.arrays.items()]
    listed += [_entry(name, one.shape, "text") for name, one in contents.texts.items()]
    single = sorted(
        (key for key, one in contents.settings.items() if np.size(one) == 1), key=lambda key: key.count("/")
    )
    settings = {key: " ".join(text_of(contents.settings[key]).split())[:80] for key in single}
    return {"format": contents.format, "instrument": contents.instrument, "arrays": listed, "settings": settings}


def _entry(name: str, shape: tuple[int, ...], units: str) -> dict[str, Any]:
    return {"name": name, "shape": list(map(int, shape)), "units": units}
