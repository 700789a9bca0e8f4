"""The switching rule of El-Farra, Gani and Christofides, AIChE J. 51 (2005) 1665.

Eq. 12 takes a configuration whose stability region holds the state at the time of the failure, T_f.
With an overall delay tau, the text after that equation asks instead for

    x(T_f + tau) in Omega,

where x is predicted by the model, and Omega is an invariant subset of the set of Eq. 5 or Eq. 11.
Beyond the paper, the safety limits must hold on the way, and any recovery test may replace Omega.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ftcopt.arrays import Array
from ftcopt.simulation.protocol.prediction import Path, Predictor
from ftcopt.simulation.protocol.recovery import Prospect, RecoveryTest, Situation

CROSSED = "a limit is crossed before the delay is over"


def switching_rule(test: RecoveryTest, now: Situation, paths: Sequence[Path], row: int) -> Prospect:
    """The rule on the worst of the ``paths``: Eq. 12 for ``row`` 0, and with the delay for -1."""
    if not all(path.safe[row] for path in paths):
        return Prospect(False, CROSSED)
    answers = [test(replace(now, x=path.states[row])) for path in paths]
    return min(answers, key=lambda answer: (answer.recovers, answer.margin or 0.0))


def admissible_delays(
    test: RecoveryTest, situation: Situation, open_loop: Predictor, path: Path, quick: bool
) -> list[list[float]]:
    """The intervals of ``path.times`` after which the limits have held and ``test`` passes.

    Unless it is as ``quick`` as a look at a region, it is asked only about twenty times.
    """

    def passes(state: Array, safe: bool) -> bool:
        return bool(safe) and test(replace(situation, x=state)).recovers

    def edge(before: int, after: int, first: bool) -> float:
        """The last or first time that passes between two points of the path."""
        span = path.times[after] - path.times[before]
        finer = open_loop.path(replace(situation, x=path.states[before]), span)
        low, high = 0, len(finer.times) - 1
        for _ in range(8 if quick else 6):
            middle = (low + high) // 2
            if passes(finer.states[middle], finer.safe[middle]) == first:
                low = middle
            else:
                high = middle
        return float(path.times[before] + finer.times[low if first else high])

    last = len(path.times) - 1
    points = range(last + 1) if quick else np.unique(np.linspace(0, last**0.5, 12) ** 2 + 0.5)
    marks = list(dict.fromkeys(int(i) for i in points))
    passed = [passes(path.states[i], path.safe[i]) for i in marks]
    ends = [0.0] if passed[0] else []
    for k in np.flatnonzero(np.diff(passed)):
        ends.append(edge(marks[k], marks[k + 1], passed[k]))
    if passed[-1]:
        ends.append(float(path.times[-1]))
    return [ends[i : i + 2] for i in range(0, len(ends), 2)]


def common(one: Sequence[Sequence[float]], other: Sequence[Sequence[float]]) -> list[list[float]]:
    """The intersection of two lists of intervals."""
    pairs = ([max(a[0], b[0]), min(a[1], b[1])] for a in one for b in other)
    return [pair for pair in pairs if pair[0] <= pair[1]]
