"""The order in which the search adds and drops components, until the data ask for no change."""

import numpy as np

from postselect.analysis.inference.spectral import broad_steps, line_steps, passband
from postselect.analysis.inference.spectral.pruning import prune
from postselect.analysis.inference.spectral.search import Search

#: They are tried in turn once no peak and no broad misfit is left to mend.
_REFINEMENTS = (
    line_steps.tones_among_modes,
    line_steps.add_harmonics,
    broad_steps.one_power_law,
    line_steps.split,
    broad_steps.add_curve,
)


def grow(search: Search, rounds: int) -> None:
    seen = []
    for _ in range(rounds):
        # Parts that are added and dropped again and again are given up on.
        seen.append(
            layout := sorted(
                (one.kind, getattr(one, "degree", 0), getattr(one, "reach", 0)) for one in search.model.parts
            )
        )
        if (repeats := seen.count(layout)) > 3:
            break
        changed = repeats <= 2 and any(
            [
                line_steps.add_lines(search, only_tones=True),
                line_steps.add_lines(search),
                broad_steps.delay_inputs(search),
                broad_steps.add_background(search),
            ]
        )
        line_steps.unleash(search)
        if not (changed or any(step(search) for step in _REFINEMENTS)):
            break
        search.settle()
        low, high = passband.alive(search.model, search.band)
        if np.mean((search.summary.angle < low) | (search.summary.angle > high)) > 0.002:
            search.band = low, high
            search.look()
        for _ in range(3):
            if not prune(search):
                break
