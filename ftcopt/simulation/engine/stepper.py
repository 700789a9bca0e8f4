"""Runs the fast path on an engine's arrays: compiled if that repays, else interpreted."""

from __future__ import annotations

import ctypes
import time

import numpy as np

from ftcopt.arrays import Array
from ftcopt.simulation.engine.fused import repeated
from ftcopt.simulation.engine.workspace import Workspace
from ftcopt.simulation.loop.run import Run
from ftcopt.solvers.graphs.kernel import Kernel
from ftcopt.solvers.graphs.native import Native, NativeKernel, pointers

BATCHES = (8, 64, 256)
LONGEST = 4096
# Interpreted samples go in pieces of these sizes, since the rest of a piece is lost at an event.
PIECES = (64, 8, 1)
# A piece of several samples is not expected to take longer than this, in seconds.
AT_RISK = 2e-3

# Does what Fused.flow and Fused.cycle do, for any number of steps.
_DRIVER = """
struct shared { double *carried, *s, *d, *alarms, *span, *end, *errors; };

/* `end` is (carried, t, near, error). It holds the first carried vector on entry. */
static int steps_of(int steps, const struct shared* v, const double* d, const double* span,
                    double* w) {
  const double* arg[ARGS]; double* res[RESULTS];
  double fixed[1 + N_S + N_D + N_ALARMS], before[N_CARRIED + 3];
  int i;
  fixed[0] = span[1] / steps;
  memcpy(fixed + 1, v->s, N_S * sizeof(double));
  memcpy(fixed + 1 + N_S, d, N_D * sizeof(double));
  memcpy(fixed + 1 + N_S + N_D, v->alarms, N_ALARMS * sizeof(double));
  v->end[N_CARRIED] = span[0];
  v->end[N_CARRIED + 1] = v->end[N_CARRIED + 2] = 0;
  for (i = 0; i < steps; ++i) {
    memcpy(before, v->end, sizeof(before));
    arg[0] = before; arg[1] = fixed; res[0] = v->end;
    if (call_fused_step(arg, res, w)) return 1;
  }
  return 0;
}

int fused_flow(int steps, const struct shared* v, double* w) {
  memcpy(v->end, v->carried, N_CARRIED * sizeof(double));
  return steps_of(steps, v, v->d, v->span, w);
}

int fused_march(int steps, int first, int count, const double* data, double* rows,
                const struct shared* v, double* w) {
  const double* arg[ARGS]; double* res[RESULTS]; double woken; int k;
  for (k = 0; k < count; ++k) {
    const double* d = data + (size_t) (first + k) * N_D;
    arg[0] = v->carried; arg[1] = v->s; arg[2] = d;
    res[0] = v->end; res[1] = rows + (size_t) (first + k) * N_ROW; res[2] = &woken;
    if (call_fused_sample(arg, res, w) || woken != 0 || steps_of(steps, v, d, d, w)) break;
    if (v->end[N_CARRIED + 1] != 0 || v->end[N_CARRIED + 2] > 1) break;
    memcpy(v->carried, v->end, N_CARRIED * sizeof(double));
    v->errors[k] = v->end[N_CARRIED + 2];
  }
  return k;
}
"""


class Stepper:
    """Both forms give the same numbers. ``errors`` are those of the samples of the last batch."""

    def __init__(self, engine: Workspace) -> None:
        self._fused = fused = engine.fused
        self._arrays = [engine.carried, engine.s, engine.d, engine.alarms, np.zeros(2)]
        self._end, self.errors = np.zeros(len(engine.carried) + 3), np.zeros(LONGEST)
        self._shared = pointers([*self._arrays, self._end, self.errors])
        names = ("N_CARRIED", "N_S", "N_D", "N_ALARMS")
        sizes = dict(zip(names, map(len, self._arrays), strict=False))
        # The careful sample is worth compiling if it calls a solver, whose code it then shares.
        whole, given = engine.wiring.sample, [engine.x, engine.m, engine.s, engine.d]
        costly = bool(whole.find_functions(0))
        functions = [fused.sample, fused.step, *[whole] * costly]
        guests = engine.wiring.loop._kernels
        functions += [kernel.function for kernel in guests]
        self.native = Native(functions, _DRIVER, N_ROW=fused.sample.nnz_out(1), **sizes)
        for kernel in guests:
            kernel.host = self.native
        self.sample = NativeKernel(whole, given, self.native) if costly else Kernel(whole, given)
        self._interpreted = 0
        self._flows: dict[int, Kernel] = {}
        self._pieces: dict[tuple[int, int], Kernel] = {}

    def flow(self, steps: int, start: float, length: float) -> tuple[Array, float, float]:
        """Try one interval from the present state, which is left as it is: (end, near, error)."""
        native, span = self.native, self._arrays[-1]
        span[0], span[1] = start, length
        if native.library and not native.library.fused_flow(steps, self._shared, native.work):
            return self._end[:-3], self._end[-2], self._end[-1]
        if steps not in self._flows:
            self._flows[steps] = Kernel(self._fused.flow(steps), self._arrays)
        began = time.process_time()
        carried, status = self._flows[steps]()
        native.spent += time.process_time() - began
        self._interpreted += 1
        return carried, status[0], status[1]

    def march(self, run: Run, steps: int, count: int, most: int) -> int:
        """Take up to ``count`` samples that need no care, of ``most`` in sight; return how many."""
        native = self.native
        if native.library:
            where = (ctypes.c_void_p(array.ctypes.data) for array in (run.data, run.rows))
            return native.library.fused_march(
                steps, run.count, count, *where, self._shared, native.work
            )
        good, seconds = 0, 0.0
        while good < count:
            affordable = AT_RISK * self._interpreted / max(native.spent + seconds, 1e-9)
            size = next(size for size in PIECES if size <= min(count - good, max(affordable, 1)))
            if (kernel := self._pieces.get((steps, size))) is None:
                carried, s, _, alarms, _ = self._arrays
                function = repeated(self._fused.cycle(steps), size)
                kernel = self._pieces[steps, size] = Kernel(function, [carried, s, None, alarms])
            began = time.process_time()
            done = self._interpret(kernel, run, good, size)
            good, seconds = good + done, seconds + time.process_time() - began
            self._interpreted += size
            if done < size:
                break
        native.spent += seconds
        # Only a long quiet batch says anything about the samples still to come.
        ahead = seconds * (most - good) / good if good == BATCHES[-1] else 0.0
        native.consider(ahead, repeated=not run.detailed)
        return good

    def _interpret(self, kernel: Kernel, run: Run, offset: int, size: int) -> int:
        first = run.count + offset
        kernel.arguments[2][:] = run.data[first : first + size].ravel()
        carried, rows, status = (result.reshape(size, -1) for result in kernel())
        troubled = ((status[:, 0] != 0) | (status[:, 1] > 1)).nonzero()[0]
        good = int(troubled[0]) if troubled.size else size
        if good:
            self._arrays[0][:] = carried[good - 1]
            run.rows[first : first + good] = rows[:good]
            self.errors[offset : offset + good] = status[:good, 1]
        return good
