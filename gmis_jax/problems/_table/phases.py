"""Bring phases to the convention in which a uniform earth gives 45°."""

import numpy as np


def folded(phases: np.ndarray) -> np.ndarray:
    """Fold phases in degrees into (−45°, 135°]. Those of a layered earth lie from 0° to 90°.

    The yx mode, or a reversed electrode, turns a phase by 180°. The other sign of time negates
    every phase, so the table as a whole decides that: one noisy phase below zero stays there.
    """
    if _has_other_sign_of_time(phases):
        phases = -phases
    return phases - 180 * np.ceil((phases - 135) / 180)


def folding_notes(phases: np.ndarray) -> list[str]:
    """Return a note on what `folded` does to these phases, if anything."""
    after = folded(phases)
    (changed,) = np.nonzero(after != phases)
    if not changed.size:
        return []
    how = "for the other sign of time" if _has_other_sign_of_time(phases) else "by half turns"
    return [
        f"{changed.size} of {phases.size} phases were folded {how}, such as "
        f"{phases[changed[0]]:.4g} to {after[changed[0]]:.4g} degrees."
    ]


def _has_other_sign_of_time(phases: np.ndarray) -> bool:
    # This is 1 at 45° and −135°, and −1 at −45° and 135°. The margin is for noise about 0° or 90°.
    return bool(np.median(np.sin(np.radians(2 * phases))) < -0.1)
