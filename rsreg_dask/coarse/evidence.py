"""How unlikely it is that unrelated images would agree as two views do.

Between unrelated images a block's peak falls anywhere in its search window, and blocks that
share no pixel fall independently. So the number that agree is binomial (the a-contrario
reasoning of Desolneux, Moisan and Morel). Evidence is minus the decimal logarithm of its tail.
"""

import math

import numpy as np
from scipy.special import betainc

_LATTICES = 4  # blocks overlap by half, so they form four lattices of disjoint blocks
_FITTED = 3  # blocks that a fitted correction can bring into agreement by itself
_OUTSTANDING = 0.3  # a distinctness that chance seldom reaches
_TOLERANCES = (1.0, 2.0)  # px


def evidence(misses: np.ndarray, distinctness: np.ndarray, tested: int, radius: int) -> float:
    """Of `tested` blocks searched to `radius`, some of which lie `misses` px from one mapping.

    How distinct a peak is says nothing of where chance puts it. So the outstanding peaks are also
    tested alone, which keeps a little land from being drowned by much water or cloud.
    """
    outstanding = misses[distinctness > _OUTSTANDING]
    least = 1.0
    for some, trials in ((misses, tested), (outstanding, len(outstanding))):
        for tolerance in _TOLERANCES:
            agreeing = np.count_nonzero(some <= tolerance)
            successes, failures = agreeing / _LATTICES - _FITTED, (trials - agreeing) / _LATTICES
            chance = math.pi * tolerance**2 / (2 * radius - 1) ** 2
            if successes > 0:
                least = min(least, betainc(successes, failures + 1, chance))
    return math.log10(1 / max(least, 1e-300))
