"""A campaign of T2 runs, beside the fastest peer of the closed loop on as many cores."""

import multiprocessing
import os
from functools import partial

import numpy as np

import ftcopt
from tests.benchmarks.loop import CONTROLLERS, fastest, t2_study
from tests.benchmarks.measure import faster, figure, same, span, table, timed
from tests.benchmarks.t2_peer import SCALES, Peer

RUNS = 10_000
# How many of them the peer is timed on, by whether the controllers are sampled.
SAMPLE = {True: 50, False: 500}
# Steps in the feed temperature, of any declared size.
CAMPAIGN = {
    "duration": 12,
    "cases": {"step": {"fault": "f", "onset": {"min": 1, "max": 3}}},
    "vary": {"signals.w": {"min": -0.05, "max": 0.05}},
}


def peer_row(peer, solver, fault):
    """As in a campaign, a run that switches is made again without the supervisor."""

    def margin(rows):
        return min(rows[:, 0].min() / SCALES[0], (480 - rows[:, 1].max()) / SCALES[1])

    rows, switch = peer.simulate(solver, *fault)
    unaided = rows if switch is None else peer.simulate(solver, *fault, supervised=False)[0]
    return margin(rows), -1 if switch is None else switch - fault[1], margin(unaided) > 0


def against_scipy(folder):
    cores, rows = os.cpu_count(), []
    for label, sampled in CONTROLLERS.items():
        study = t2_study(sampled, campaign=CAMPAIGN)
        peer = Peer(study.design().data, sampled)
        options = {"runs": RUNS, "workers": cores, "refine": False}
        ours, result = timed(partial(ftcopt.run_campaign, study, folder / label, **options), 0)
        frame = result.frame()
        same("the number of runs", (frame["status"] == "ok").sum(), RUNS, 0)
        frame = frame.sample(SAMPLE[sampled], random_state=0)
        faults = frame[["size", "onset", "signals.w"]].to_numpy().tolist()
        work = partial(peer_row, peer, fastest(peer)[1])
        with multiprocessing.get_context("spawn").Pool(cores) as pool:
            pool.map(work, faults[: 4 * cores], 1)
            seconds, found = timed(partial(pool.map, work, faults, len(faults) // 50), 0)
        margins, switches, unaided = np.transpose(found)
        # The peer sees the margin at the samples only.
        same("the least margin", frame["least_margin"], margins, 1e-3)
        same("the time to switch", frame["time_to_switch"].fillna(-1), switches, 1e-4)
        same("the unaided verdict", frame["unaided"] == "safe", unaided, 0)
        theirs = seconds * RUNS / len(faults)
        cells = [span(ours), figure(RUNS / ours), figure(RUNS / theirs), len(faults)]
        rows.append([label, *cells, faster(ours, theirs)])
    columns = ["Controllers", "ftcopt", "Runs a second", "Peer's runs a second", "Peer's sample"]
    return table([*columns, "Faster by"], rows)
