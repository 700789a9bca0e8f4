/* The self-test of $name.c. Run it on the target, built as the real program is:

       cc -std=c99 -O2 $name.c ${name}_selftest.c -lm

   It replays recorded inputs, and compares each output, signal, status and event with what
   ftcopt's simulator made of them. It returns 0 if all agree. */
#include <math.h>
#include <stdio.h>
#include <time.h>

#include "$name.h"

#define INPUTS ${NAME}_INPUTS
#define OUTPUTS ${NAME}_OUTPUTS
#define SIGNALS ${NAME}_SIGNALS

$tables

/* What is expected as NaN may be anything. */
static int differs(double found, double expected, double scale, double *worst) {
  const double error = found == expected || isnan(expected) ? 0 : fabs(found - expected) / scale;
  *worst = fmax(*worst, error);
  return !(error <= TOLERANCE);
}

int main(void) {
  static ${name}_state state;
  double worst = 0, unused = 0, slowest = 0;
  long wrong = 0, first = -1, k;
  int i, told = 0;
  ${name}_init(&state);
  for (k = 0; k < SAMPLES; ++k) {
    const clock_t began = clock();
    const long before = wrong;
    const unsigned status = ${name}_step(&state, inputs + k * INPUTS);
    slowest = fmax(slowest, (double) (clock() - began) / CLOCKS_PER_SEC);
    wrong += status != (unsigned) statuses[k];
    for (i = 0; i < OUTPUTS; ++i)
      wrong += differs(state.outputs[i], outputs[k * OUTPUTS + i], scales[i], &worst);
    for (i = 0; i < SIGNALS && k % EVERY == 0; ++i)
      if (differs(state.signals[i], signals[k / EVERY * SIGNALS + i], signal_scales[i], &unused) && !wrong++)
        printf("first difference: in %s\n", ${name}_signals[i].name);
    for (i = 0; i < state.event_count || event_samples[told] == k; ++i) {
      const int due = event_samples[told] == k;
      wrong += !due || i >= state.event_count || state.events[i] != event_codes[told];
      told += due;
    }
    if (wrong > before && first < 0) first = k;
  }
  printf("samples: %ld\nevents: %d\nlargest error: %.3g\n", k, told, worst);
  printf("state bytes: %lu\nslowest step: %.3g s\n", (unsigned long) sizeof state, slowest);
  if (wrong) printf("FAILED: %ld differences, the first at sample %ld\n", wrong, first);
  else printf("passed\n");
  return wrong != 0;
}
