/* $title
   Written by ftcopt; see $name.h. The study's equations come first, then the tables that
   describe its decisions, and last the code that runs them. */
#include <float.h>
#include <math.h>

#include "$name.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile without fast math: this code relies on NaN and on the order of operations"
#endif
#if DBL_MANT_DIG != 53 || FLT_EVAL_METHOD == 2
#error "This code needs 64-bit doubles without excess precision"
#endif
/* A fused multiply-add would round otherwise than the simulator does. */
#if defined(__clang__)
#pragma STDC FP_CONTRACT OFF
#elif defined(__GNUC__)
#pragma GCC optimize("fp-contract=off")
#endif

$graphs
typedef ${name}_state state;
typedef int (*function)(const double **, double **, casadi_int *, double *, double *);

/* `size` numbers from `first` on, in own.v unless stated. */
struct span { int first, size; };
/* Its effect goes to a span of `targets`; or to its routine, whose result then does. */
struct transition { function effect, routine; struct span targets, store; int past, event; };
/* The transition `follower` is tried `samples` after its `leader`, or after the start. */
struct timer { int leader, follower; long samples; };
/* A ring of `length` rows, from `first` in own.past, of the values at a span of `remembered`. */
struct past { int first, length; struct span values; };
/* A span of own.v gets a row of the table for each sample, and then keeps the last. */
struct schedule { struct span place; long rows; const double *table; };
/* own.v has (its time, its past) at `fixed`, and the polynomial that leaves it now at `piece`. */
struct delay { int fixed, piece, first, depth, moving; };

$tables

/* own.v is (x, m, s, d): states, memories, settings, and (time, step, count, feeds). */
#define X(s) ((s)->own.v)
#define D(s) ((s)->own.v + FIRST_D)

static void copy(double *to, const double *from, int size) {
  while (size-- > 0) *to++ = *from++;
}

/* The arguments and results are given in `arg` and `res`. */
static void call(state *s, function f, const double **arg, double **res) {
  f(arg, res, s->own.iw, s->own.w, s->own.scratch);
}

/* A function of (x, m, s, d, a, b). */
static void evaluate(state *s, function f, const double *a, const double *b, double *first,
                     double *second, double *third) {
  const double *arg[ARGS];
  double *res[RESULTS];
  arg[0] = X(s), arg[1] = X(s) + FIRST_M, arg[2] = X(s) + FIRST_S, arg[3] = D(s);
  arg[4] = a, arg[5] = b;
  res[0] = first, res[1] = second, res[2] = third;
  call(s, f, arg, res);
}

/* A function of two or three arguments, with two results. */
static void apply(state *s, function f, const double *a, const double *b, const double *c,
                  double *first, double *second) {
  const double *arg[ARGS];
  double *res[RESULTS];
  arg[0] = a, arg[1] = b, arg[2] = c;
  res[0] = first, res[1] = second;
  call(s, f, arg, res);
}

static double time_of(long long count) {
  return WHOLE_RATE ? (double) count / RATE : (double) count * ${NAME}_SAMPLE_TIME;
}

/* ---- Between samples ---- */

#if ALGEBRAIC
static double defect_size(state *s) {
  double size = 0;
  int i;
  evaluate(s, f_defect, 0, 0, s->own.result, 0, 0);
  for (i = 0; i < ALGEBRAIC; ++i) size += fabs(s->own.result[i]) / algebraic_scales[i];
  return size;
}

/* Newton's method, damped, for the variables that jump with the inputs. */
static unsigned balance(state *s) {
  double before[ALGEBRAIC], move[ALGEBRAIC], size = defect_size(s), share = 1, next;
  int i, tries;
  for (tries = 0; tries < NEWTON_STEPS && size > 1e-11; ++tries) {
    for (i = 0; i < ALGEBRAIC; ++i) {
      if (share == 1) before[i] = X(s)[algebraic[i]], move[i] = s->own.result[i];
      X(s)[algebraic[i]] = before[i] - share * move[i];
    }
    next = defect_size(s);
    if (next < size || (share < 1e-3 && isfinite(next))) size = next, share = 1;
    else share /= 2;
  }
  return size < 1e-8 ? 0 : ${NAME}_INACCURATE;
}
#endif

#if STATES
/* Steps of Dormand and Prince, halved until each meets the tolerance. */
static unsigned integrate(state *s, double start, double length, long *steps) {
  double done = 0, share = 1, h, error;
  unsigned status = 0;
  D(s)[0] = start;
#if ALGEBRAIC
  status = balance(s);
#endif
  while (done < 1) {
    if (++*steps > MOST_STEPS || share < 1e-15) return ${NAME}_INACCURATE;
    D(s)[0] = start + done * length;
    h = share * length;
    evaluate(s, f_stride, &h, 0, s->own.result, &error, 0);
    if (error <= 1) {
      copy(X(s), s->own.result, STATES);
      done += share;
      /* Doubling the step multiplies the squared error by 2^10. */
      if (error < 0.25 / 1024 && fmod(done, 2 * share) == 0) share *= 2;
    } else {
      share /= 2;
    }
  }
  return status;
}
#endif

#if STATES
/* The shares at which a sample is cut into segments: fixed ones, and where an actuator arrives. */
static void cut(state *s, long long sample, double *cuts) {
  int i, k;
  copy(cuts, fixed_cuts, SEGMENTS - KINKS + 1);
  for (i = 0; i < KINKS; ++i) {
    const double share = fmin(fmax((X(s)[kinks[i]] - time_of(sample)) / D(s)[1], 0), 1);
    for (k = SEGMENTS - KINKS + 1 + i; cuts[k - 1] > share; --k) cuts[k] = cuts[k - 1];
    cuts[k] = share;
  }
}
#endif

#if DELAYS
/* For each sample, a dead time keeps the cuts, and then a polynomial for each segment. */
#define PIECE(cuts, segment) ((cuts) + SEGMENTS + 1 + 5 * (segment))

static double *kept(state *s, int delay, long long sample) {
  return s->own.history + delays[delay].first + (sample % delays[delay].depth) * (6 * SEGMENTS + 1);
}

/* Shows what leaves each dead time at a share of a sample. Returns when the first piece ends. */
static double turn(state *s, long long sample, double now) {
  const double step = ${NAME}_SAMPLE_TIME;
  double until = 2;
  int i, j, k;
  for (i = 0; i < DELAYS; ++i) {
    const double lag = X(s)[delays[i].fixed] / step, back = floor(now - lag + 1e-9);
    const double *cuts = back < -sample ? 0 : kept(s, i, sample + (long long) back);
    double *shown = X(s) + delays[i].piece, from = 0, to = 1;
    for (k = 0; cuts && k < SEGMENTS - 1 && cuts[k + 1] <= now - lag + 1e-9 - back; ++k) continue;
    if (cuts) from = cuts[k], to = cuts[k + 1];
    shown[0] = time_of(sample) + (back + lag + (from + to) / 2) * step;
    shown[1] = 2 / (fmax(to - from, 1e-9) * step);
    for (j = 0; j < 5; ++j) shown[2 + j] = cuts ? PIECE(cuts, k)[j] : 0;
    until = fmin(until, back + lag + to);
  }
  return until;
}

static unsigned pass(state *s, long long sample, double now, double end, long *steps) {
  unsigned status = 0;
  while (end - now > 1e-9) {
    const double until = fmin(fmax(turn(s, sample, now), now + 1e-9), end);
    status |= integrate(s, time_of(sample) + now * D(s)[1], (until - now) * D(s)[1], steps);
    now = until;
  }
  D(s)[0] = time_of(sample) + end * D(s)[1];
  return status;
}

static unsigned flow(state *s, long long sample) {
  double cuts[SEGMENTS + 1], entering[5][DELAYS];
  unsigned status = 0;
  long steps = 0;
  int i, j, k, node;
  cut(s, sample, cuts);
  for (i = 0; i < DELAYS; ++i) copy(kept(s, i, sample), cuts, SEGMENTS + 1);
  for (k = 0; k < SEGMENTS; ++k) {
    const double from = cuts[k], width = cuts[k + 1] - from;
    turn(s, sample, from);
    D(s)[0] = time_of(sample) + from * D(s)[1];
    evaluate(s, f_delayed, 0, 0, entering[0], 0, 0);
    /* A value that is held is known now, and may leave before the segment ends. */
    for (i = 0; i < DELAYS; ++i) {
      double *piece = PIECE(kept(s, i, sample), k);
      for (j = 0; j < 5; ++j) piece[j] = j < 4 ? 0 : entering[0][i] - X(s)[delays[i].fixed + 1];
    }
    if (!MOVING) status |= pass(s, sample, from, from + width, &steps);
    for (node = 1; node < 5 && MOVING; ++node) {
      status |= pass(s, sample, from + nodes[node - 1] * width, from + nodes[node] * width, &steps);
      evaluate(s, f_delayed, 0, 0, entering[node], 0, 0);
    }
    for (i = 0; i < DELAYS; ++i) {
      double *piece = PIECE(kept(s, i, sample), k);
      for (j = 0; j < 5 && delays[i].moving; ++j)
        for (node = 1; node < 5; ++node)
          piece[j] += fit[5 * j + node] * (entering[node][i] - entering[0][i]);
    }
  }
  turn(s, sample, 1);
  return status;
}
#elif STATES
static unsigned flow(state *s, long long sample) {
  double cuts[SEGMENTS + 1];
  unsigned status = 0;
  long steps = 0;
  int k;
  cut(s, sample, cuts);
  for (k = 0; k < SEGMENTS; ++k) {
    const double start = time_of(sample) + cuts[k] * D(s)[1], width = cuts[k + 1] - cuts[k];
    if (width > 0) status |= integrate(s, start, width * D(s)[1], &steps);
  }
  return status;
}
#else
#define flow(s, sample) 0u
#endif

/* ---- At a sample ---- */

static void sample(state *s) {
  evaluate(s, f_sample, 0, 0, s->own.next, s->own.values, s->own.guards);
}

static double *row_of(state *s, const struct past *past, long long count) {
  return s->own.past + past->first + (int) (count % past->length) * (3 + past->values.size);
}

static void remember(state *s, const struct past *past) {
  const long long count = s->own.count;
  double *row = row_of(s, past, count);
  int i;
  row[0] = (double) count, row[1] = time_of(count), row[2] = count ? row[1] - time_of(count - 1) : 0;
  for (i = 0; i < past->values.size; ++i) row[3 + i] = s->own.values[remembered[past->values.first + i]];
}

static void run_routine(state *s, const struct transition *t) {
  const struct past *past = t->past < 0 ? 0 : pasts + t->past;
  double *store = s->own.stores + t->store.first;
  long long age = 0;
  if (past) {
    remember(s, past);
    age = (long long) fmin(fmin(s->own.given[0], past->length), (double) s->own.count + 1) - 1;
  }
  for (; age >= 0; --age) {
    const double *row = past ? row_of(s, past, s->own.count - age) : 0;
    apply(s, t->routine, store, s->own.given, row, s->own.stored, s->own.result);
    copy(store, s->own.stored, t->store.size);
  }
}

static void make(state *s, int which) {
  const struct transition *t = transitions + which;
  const double *value = s->own.result;
  int i, k, changed = 0;
  if (t->effect) {
    evaluate(s, t->effect, s->own.next, s->own.values, t->routine ? s->own.given : s->own.result, 0, 0);
    if (t->routine) run_routine(s, t);
    for (i = t->targets.first; i < t->targets.first + t->targets.size; ++i) {
      double *target = X(s) + targets[i].first;
      for (k = 0; k < targets[i].size; ++k, ++value) changed |= target[k] != *value, target[k] = *value;
    }
    if (changed) sample(s);
  }
  for (i = 0; i < TIMERS; ++i)
    if (timers[i].leader == which && !s->own.waits[i]) s->own.waits[i] = timers[i].samples;
  if (t->event >= 0) s->events[s->event_count++] = t->event;
}

/* Takes the decisions of a sample, and stores what it leaves for the next. */
static void settle(state *s) {
  double turns[ACTIONS + 1], left[ACTIONS + 1], which;
  int i;
  copy(left, ready, ACTIONS);
  for (i = 0; i < TIMERS; ++i)
    if (s->own.waits[i] && !--s->own.waits[i]) left[timers[i].follower] = 2;
  sample(s);
  for (;;) {
    copy(turns, left, ACTIONS);
    apply(s, f_choose, turns, s->own.guards, 0, left, &which);
    if (which < 0) break;
    make(s, (int) which);
  }
  for (i = 0; i < PASTS; ++i) remember(s, pasts + i);
  copy(X(s) + FIRST_M, s->own.next, FIRST_S - FIRST_M);
}

/* Sets the clock and the feeds for the sample own.count. */
static void load(state *s, const double *inputs) {
  const long long count = s->own.count;
  int i;
  D(s)[0] = time_of(count), D(s)[1] = time_of(count + 1) - time_of(count), D(s)[2] = (double) count;
  copy(X(s) + FIRST_INPUT, inputs, ${NAME}_INPUTS);
  copy(X(s) + FIRST_INPUT + ${NAME}_INPUTS, inputs, ${NAME}_INPUTS);
  X(s)[FIRST_INPUT + 2 * ${NAME}_INPUTS] = D(s)[0];
  for (i = 0; i < SCHEDULES; ++i) {
    const struct schedule *each = schedules + i;
    const long row = count < each->rows ? (long) count : each->rows - 1;
    copy(X(s) + each->place.first, each->table + row * each->place.size, each->place.size);
  }
}

static void begin(state *s) {
  apply(s, f_start, X(s) + FIRST_S, D(s), 0, s->own.result, s->own.next);
  copy(X(s), s->own.result, STATES);
  copy(X(s) + FIRST_M, s->own.next, FIRST_S - FIRST_M);
}

static void publish(state *s) {
  int i;
  for (i = 0; i < ${NAME}_OUTPUTS; ++i) s->outputs[i] = s->own.values[output_places[i]];
  for (i = 0; i < ${NAME}_SIGNALS; ++i) s->signals[i] = s->own.values[signal_places[i]];
}

void ${name}_init(state *s) {
  unsigned char *byte = (unsigned char *) s;
  int i;
  while (byte < (unsigned char *) (s + 1)) *byte++ = 0;
  copy(X(s) + FIRST_S, first_settings, FIRST_D - FIRST_S);
  for (i = 0; i < STORED; ++i) s->own.stores[stored_places[i]] = stored_values[i];
  for (i = 0; i < ${NAME}_SETTINGS; ++i) s->settings[i] = X(s)[setting_places[i]];
  for (i = 0; i < TIMERS; ++i) s->own.waits[i] = timers[i].leader < 0 ? timers[i].samples + 1 : 0;
  copy(s->outputs, first_outputs, ${NAME}_OUTPUTS);
  if (IS_PLANT) {
    load(s, first_inputs);
    begin(s);
    sample(s);
    publish(s);
  }
}

unsigned ${name}_step(state *s, const double *inputs) {
  unsigned status = 0;
  int i;
  s->event_count = 0;
  if (!IS_PLANT && s->own.count) {
    /* Only now is it known where the readings went after the last sample. */
    copy(X(s) + FIRST_INPUT + ${NAME}_INPUTS, inputs, ${NAME}_INPUTS);
    status = flow(s, s->own.count - 1);
  }
  for (i = 0; i < ${NAME}_SETTINGS; ++i) {
    if (isfinite(s->settings[i])) X(s)[setting_places[i]] = s->settings[i];
    else status |= ${NAME}_BAD_INPUT;
  }
  load(s, inputs);
  if (!s->own.count) begin(s);
  settle(s);
  status |= (unsigned) s->own.values[STATUS];
  ++s->own.count;
  if (IS_PLANT) {
    /* A plant is read at the end of the step, and nothing is stored of that. */
    status |= flow(s, s->own.count - 1);
    load(s, inputs);
    sample(s);
  }
  publish(s);
  return status;
}
