"""Methods with closed forms, and one that misbehaves. Worker processes import them from here."""

import ctypes
import os
import time
from pathlib import Path

from ftcopt.simulation import Method, Observer, Supervisor, switch


class Threshold(Observer):
    """Raises one alarm, at the first sample at which x reads above `level`."""

    level: float

    def connect(self, context, loop):
        armed = loop.setting(1)

        def alarm(run):
            run.set(armed, 0)
            run.event("alarm", "x is high")
            run.event("isolated", "it can only be f", fault="f")

        loop.wake_when(armed * (loop.read("x.measured") > self.level), alarm)


class Trip(Supervisor):
    """Switches the controller `backup` on once x reads above `level`."""

    level: float

    def connect(self, context, loop):
        high = (loop.read("x.measured") > self.level) * (1 - loop.read("backup.active"))
        loop.wake_when(high, lambda run: switch(run, "backup", "x is high"))


class Trouble(Method):
    """Misbehaves in a way that the fault's size chooses."""

    def connect(self, context, loop):
        loop.on_start(self.misbehave)

    def misbehave(self, run):
        size = float(run.scenario.faults[0].value)
        os.write(1, b"noise on standard output")
        if size == 0.2:
            os._exit(7)
        if size == 0.4:
            time.sleep(600)
        if size == 0.6:
            raise ZeroDivisionError("a bug,\nin two lines")
        if size == 0.8:
            run.at(2, lambda run: run.stop("gave up"))


class Gate(Method):
    """Holds up large faults while the folder has a file `shut`; notes its process there."""

    folder: str

    def design(self, context):
        (Path(self.folder) / f"designed-{os.getpid()}").touch()
        return {}

    def connect(self, context, loop):
        loop.on_start(self.wait)

    def wait(self, run):
        folder = Path(self.folder)
        if float(run.scenario.faults[0].value) > 9.5 and (folder / "shut").exists():
            (folder / f"waiting-{os.getpid()}").write_text(os.environ["OPENBLAS_NUM_THREADS"])
            # Like a solver stuck in C, this call never lets another Python thread run.
            ctypes.PyDLL(None).sleep(600)
