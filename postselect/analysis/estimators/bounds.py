"""What no physical state can do, and what an entropy means."""

import numpy as np

from postselect.analysis.core.check import Check, caveat
from postselect.analysis.core.estimates import Estimate
from postselect.analysis.estimators.variances import Variances
from postselect.models.symplectic import mode_entropy

NAME = "physical_bounds"
#: A bound counts as broken by this many errors, which chance does three times in 100,000.
_ERRORS = 4


def variance_bounds(name: str, found: Variances) -> Check:
    variance = found.conditional_variance
    pull = -variance.value / (variance.error + 1e-300)
    if variance.value > 0:
        return Check(NAME, True, "The variances are positive.", pull, 0.0)
    cause = (
        "The readout noise that was taken off"
        if found.readout_noise
        else "The filter's own noise, which was taken off,"
    )
    # Whether by a wrong calibration or by chance, the number cannot be used.
    message = (
        f"The conditional variance of {name} is {variance}, and no variance is negative. {cause} is as large as all "
        "that the filter leaves. Check --readout-noise and the units of the outcomes, or take more shots."
    )
    return Check(NAME, False, message, pull, 0.0)


def state_checks(
    symplectic: list[Estimate], purity: Estimate | None, block: tuple[int, Estimate] | None, pure: bool
) -> list[Check]:
    """`symplectic` are eigenvalues of parts of the state, and `block` is the size and the entropy of one."""
    # The purity's error is a share of it. It is taken at the bound, or an eigenvalue low by chance would look precise.
    whole = [] if purity is None else [Estimate(0.5 / purity.value, 0.5 * purity.error / purity.value)]
    lowest = min(symplectic + whole, key=lambda one: one.value + _ERRORS * one.error)
    if (pull := (0.5 - lowest.value) / (lowest.error + 1e-300)) > _ERRORS:
        message = (
            f"The covariance breaks the uncertainty relation: a symplectic eigenvalue is {lowest}, below ½. "
            "Check the calibration of the outcomes. Purity, squeezing and entanglement mean nothing until then."
        )
        return [Check(NAME, False, message, pull, _ERRORS)]
    checks = [Check(NAME, True, "The covariance obeys the uncertainty relation.", pull, _ERRORS)]
    if pure and purity is not None:
        mixed = (1 - purity.value) / purity.error
        finding = f"The state was said to be pure, and its purity is {purity} a site."
        remedy = " The entropy is then too low; leave --pure out." * (mixed > _ERRORS)
        checks.append(Check("purity", mixed <= _ERRORS, finding + remedy, mixed, _ERRORS))
    if block is None or pure:
        return checks
    if purity is None:
        message = "The purity of the whole lattice is not known, so the entropy may not mean entanglement."
        return [*checks, caveat("purity", message)]
    thermal = block[0] * float(mode_entropy(np.array(0.5 / (purity.value + 3 * purity.error))))
    if thermal > 0.1 * block[1].value:
        message = (
            f"The state is too mixed (purity {purity} a site) for the entropy to mean entanglement: at least "
            f"{thermal:.2g} nats of it are mixedness. Use the negativity."
        )
        checks.append(caveat("purity", message))
    return checks
