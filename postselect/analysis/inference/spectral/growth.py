"""The order in which the search adds and drops components, until the data ask for no change."""

import numpy as np
from tqdm import tqdm

from postselect.analysis.inference.spectral import broad_steps, line_steps, passband
from postselect.analysis.inference.spectral.pruning import prune
from postselect.analysis.inference.spectral.search import Search

#: They are tried in turn once no peak and no broad misfit is left to mend.
_REFINEMENTS = (
    line_steps.tones_among_modes,
    line_steps.add_harmonics,
    broad_steps.simpler_background,
    broad_steps.one_power_law,
    broad_steps.corner_in_flicker,
    line_steps.split,
    broad_steps.add_curve,
)


def grow(search: Search, rounds: int) -> None:
    """Where it has to give up, the checks say what the model lacks."""
    seen, shown = [], "{desc}: round {n}, {elapsed}"
    for _ in tqdm(range(rounds), "Choosing the components", bar_format=shown, disable=None, leave=False, delay=3):
        before, parts = (search.model, search.band), search.model.parts
        # Parts that are added and dropped again and again are given up on.
        seen.append(sorted((one.kind, getattr(one, "degree", 0), getattr(one, "reach", 0)) for one in parts))
        try:
            if search.exhausted or (repeats := seen.count(seen[-1])) > 3 or not _round(search, add=repeats <= 2):
                break
        except np.linalg.LinAlgError:
            search.model, search.band = before
            search.look()
            break


def _round(search: Search, *, add: bool) -> bool:
    changed = add and any(
        [
            line_steps.add_lines(search, only_tones=True),
            line_steps.add_lines(search),
            broad_steps.delay_inputs(search),
            broad_steps.add_background(search),
        ]
    )
    line_steps.unleash(search)
    if not (changed or any(step(search) for step in _REFINEMENTS)):
        return False
    search.settle()
    low, high = passband.alive(search.model, search.band)
    if np.mean((search.summary.angle < low) | (search.summary.angle > high)) > 0.002:
        search.band = low, high
        search.look()
    for _ in range(3):
        if not prune(search):
            break
    return True
