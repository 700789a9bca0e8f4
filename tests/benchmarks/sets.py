"""Maximal admissible sets of lightly damped systems in a unit box."""

import time
from functools import partial

import numpy as np
import polytope
from scipy.linalg import block_diag
from scipy.optimize import linprog

from ftcopt.sets import maximal_admissible_set
from tests.benchmarks import measure
from tests.benchmarks.measure import faster, same, span, table

timed = partial(measure.timed, clock=time.process_time)


def problem(n):
    """Pairs of poles of radius 0.98 in a random basis, seeded by the number of states."""
    random = np.random.default_rng(n)
    basis = np.eye(n) + 0.6 * random.normal(size=(n, n)) / np.sqrt(n)
    turns = [
        [[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]] for a in random.uniform(0.1, 0.6, n // 2)
    ]
    A = 0.98 * basis @ block_diag(*turns) @ np.linalg.inv(basis)
    return A, polytope.box2poly([[-1, 1]] * n)


def with_reduce(A, box):
    """Add the constraints of one more step and reduce, until nothing changes."""
    found, rows = polytope.reduce(box), box.A
    while True:
        rows = rows @ A
        more = polytope.Polytope(np.vstack([found.A, rows]), np.append(found.b, box.b))
        more = polytope.reduce(more)
        if more.A.shape == found.A.shape and np.allclose(more.A, found.A):
            return more
        found = more


def overhang(first, second):
    """How far the first polytope reaches beyond the second."""
    reach = [-linprog(-row, first.A, first.b, bounds=(None, None)).fun for row in second.A]
    return max(np.max(reach - second.b), 0.0)


def against_polytope(folder):
    maximal_admissible_set(*problem(2))
    rows = []
    for n, rounds in ((4, 7), (6, 1)):
        A, box = problem(n)
        works = [partial(maximal_admissible_set, A, box, certify=check) for check in (True, False)]
        works.append(partial(with_reduce, A, box))
        # They take turns, so that a change in the machine's speed meets them all.
        turns = [[timed(work, 0.3) for work in works] for _ in range(rounds)]
        ours, bare, theirs = np.median([[seconds for seconds, _ in turn] for turn in turns], axis=0)
        result, _, peer = (answer for _, answer in turns[-1])
        own = result.polytope
        same("the set", [overhang(own, peer), overhang(peer, own)], 0, 1e-6)
        times = map(span, (ours, bare, theirs))
        rows.append([n, len(own.b), *times, faster(ours, theirs)])
    columns = ["States", "Faces", "ftcopt", "Without its certificate", "`polytope.reduce`"]
    return table([*columns, "Faster by"], rows)


def growth(folder):
    maximal_admissible_set(*problem(2))
    rows, before = [], None
    for n in (10, 20, 40):
        seconds, result = timed(lambda n=n: maximal_admissible_set(*problem(n)))
        ratio = faster(before, seconds) if before else ""
        rows.append([n, result.steps, len(result.halfspaces.b), span(seconds), ratio])
        before = seconds
    return table(["States", "Steps", "Faces", "Time", "Times as long as the row above"], rows)
