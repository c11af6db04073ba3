"""The four potential-outcome means, and the five effects that they make."""

from __future__ import annotations

import numpy as np

MEANS = ("Y0M0", "Y0M1", "Y1M0", "Y1M1")
EFFECTS = ("ATE", "NDE0", "NDE1", "NIE0", "NIE1")
ARM_NAMES = ("control", "treated")

CONTRASTS = np.array(
    [
        [-1.0, 0.0, 0.0, 1.0],
        [-1.0, 0.0, 1.0, 0.0],
        [0.0, -1.0, 0.0, 1.0],
        [-1.0, 1.0, 0.0, 0.0],
        [0.0, 0.0, -1.0, 1.0],
    ]
)
CONTRASTS.flags.writeable = False

MEANINGS = {
    "ATE": "total effect of the treatment",
    "NDE0": "direct effect, with the mediators as they would be without treatment",
    "NDE1": "direct effect, with the mediators as they would be with treatment",
    "NIE0": "effect through the mediators, with the treatment held off",
    "NIE1": "effect through the mediators, with the treatment held on",
}


def weighted_arm(mediator_arm: int, step: int) -> int:
    """Step 1 weights the arm whose mediators are kept; step 2 weights the other."""
    return mediator_arm if step == 1 else 1 - mediator_arm


def mean_index(mediator_arm: int, step: int) -> int:
    """The position in `MEANS` of the mean that a step estimates."""
    return 2 * weighted_arm(mediator_arm, step) + mediator_arm


# (mediator arm, step) for each of MEANS
STEPS = ((0, 1), (1, 2), (0, 2), (1, 1))


def describe_step(mediator_arm: int, step: int) -> str:
    arm = ARM_NAMES[weighted_arm(mediator_arm, step)]
    return f"step {step} for {MEANS[mean_index(mediator_arm, step)]} (weighting the {arm} arm)"
