"""What a file holds, and why it is read as it is."""

from typing import Any

import h5py
import numpy as np

from postselect.errors import InputError
from postselect.records.readers import arrays, formats, sources
from postselect.records.readers.contents import Contents, some_of
from postselect.records.readers.request import Request
from postselect.records.readers.settings import text_of


def survey(request: Request) -> dict[str, Any]:
    """That of the first file, with the keys format, instrument, arrays, settings and reasons.

    A file that opens, but leaves a choice to the user, is described as far as the reading got.
    """
    source = request.sources[0]
    file, options = next(iter(source.values())), sources.split_options(source, request.options)[0]
    why = [f"The names of the files make them the channels {some_of(list(source))}."] * (len(source) > 1)
    if len(request.sources) > 1:
        why.append(f"{len(request.sources)} files or groups of files give their shots in turn, from {file.name} on.")
    if formats.is_stored_run(file, options):
        with h5py.File(file, locking=False) as stored:
            held = [
                _entry(name, one.shape, text_of(one.attrs.get("units", "")))
                for name, one in stored.items()
                if getattr(one, "size", 0)
            ]
        return {"format": "postselect", "instrument": "", "arrays": held, "settings": {}, "reasons": why}
    with formats.opened(file, options) as contents:
        found = _held(contents)
        try:
            arrays.run_from(contents, options)
        except InputError:
            contents.reasons += contents.notes
        return found | {"reasons": list(dict.fromkeys(why + contents.reasons))}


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
