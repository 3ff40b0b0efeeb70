"""What a calibrated world says of itself: how it is drawn, and what it cannot show."""

import numpy as np

from ...core.arrays import Array
from ...core.errors import quoted
from .curvature import Curvature
from .units import Units

VERY_WEAK = (
    0.3  # the concentration's lower bound, over its estimate, below which a race may flatter
)
FEW_UNITS = 20  # effective ones, with which predictions scatter widely


def method_note(units: Units) -> str:
    """How the samples are drawn, and the limits that follow from it."""
    flipped = f"the residuals of {units.count:,} {units.noun}"
    if units.places is not None:
        flipped = "the innovations of autoregressions fitted to the residuals"
    return (
        f"Each sample keeps the instruments and controls, and flips the signs of {flipped}. The "
        "instruments are valid and the effect is constant by construction, so this says nothing on "
        "exclusion, or on effects that differ. Tests that flip signs look better than they are."
    )


def strength_note(concentration: float, lower: float, strength: float) -> str:
    """The estimated concentration; `lower` is its lower bound, as a share of it."""
    used = "" if strength == 1 else f" The samples have {strength:.3g} times the estimate."
    if not concentration:
        return (
            "The instruments are very weak: no strength is detectable in the linear first stage "
            "(with several regressors, in their weakest combination), so the samples have none. "
            "Rely on a set that allows weak instruments."
        )
    found = (
        f"concentration parameter is estimated at {concentration:,.1f}, with a lower 95% bound of "
        f"{lower * concentration:,.1f}"
    )
    if lower < VERY_WEAK:
        return (
            f"The instruments are very weak: the {found}. The data cannot say how weak, so a race "
            f"may flatter every estimator. Rely on a set that allows weak instruments.{used}"
        )
    offer = f" To race at the bound, use calibrate(model, strength={lower:.2f})."
    return f"The {found}.{used or offer}"


def curvature_notes(curvature: Curvature) -> list[str]:
    """Which bends the samples keep."""
    notes = []
    if curvature.instrument_names:
        names = quoted(curvature.instrument_names, 4)
        notes.append(f"The first stage is not linear in {names}, and the samples keep that.")
    else:
        notes.append("No curvature shows in the first stage, and a linear one favours linear fits.")
    if curvature.control_names:
        notes.append(
            f"The model omits bends or products of {quoted(curvature.control_names, 4)}. The "
            "samples keep them, which can bias methods that use functions of the controls."
        )
    return notes


def leverage_notes(units: Units, fitted: Array) -> list[str]:
    """Say so if few units carry the first stage."""
    notes = []
    signal = ((fitted / np.linalg.norm(fitted, axis=0)) ** 2).sum(axis=1)
    noun = units.noun if units.places is None else "periods"
    if units.groups is not None and units.places is None:
        signal = np.bincount(units.groups, signal)
    effective = signal.sum() ** 2 / (signal @ signal)
    if effective < FEW_UNITS:
        notes.append(
            f"The first stage rests on the equivalent of {effective:.0f} {noun}. With so "
            "few, another sample of the same design could give a very different race."
        )
    if units.fitted:
        notes.append(
            f"{units.fitted:,} row(s) have a leverage above 0.99, so their errors cannot be seen "
            "and are borrowed from other rows."
        )
    return notes
