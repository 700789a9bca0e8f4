/* $title
   Written by ftcopt for the design $design. Do not edit it; export it again.

   Call ${name}_init once, and then ${name}_step every $period.
   The code is C99, needs libm alone, allocates nothing and has no global variable, so each
   ${name}_state is an instance of its own.

$notes
*/
#ifndef ${NAME}_H
#define ${NAME}_H

#ifdef __cplusplus
extern "C" {
#endif

/* In the study's unit of time. */
#define ${NAME}_SAMPLE_TIME $sample_time

/* The places in the inputs of a step. */
$inputs

/* The places in state.outputs. */
$outputs

/* The places in state.settings, which may be changed between steps. */
$settings

/* The places in state.signals: estimates, alarms and margins, named as in the results. */
$signals

/* A step returns 0, or a sum of these. */
enum {
  ${NAME}_BAD_INPUT = 1,  /* an input was not a number, or far beyond any possible value */
  ${NAME}_NO_COMMAND = 2, /* a law gave no number, so its last command was kept */
  ${NAME}_INACCURATE = 4  /* the equations could not be followed through the whole sample */
};

typedef struct {
  const char *name, *unit;
} ${name}_label;

typedef struct {
  const char *kind, *source, *details; /* such as "switch", "supervisor" and "to = backup" */
} ${name}_event;

typedef struct {
  double outputs[${NAME}_OUTPUTS + 1];
  double settings[${NAME}_SETTINGS + 1];
  double signals[${NAME}_SIGNALS + 1];
  int event_count, events[$most_events]; /* of the last step, as places in ${name}_events */
  struct { /* Only the code may touch these. They hold no pointer, so a copy is a snapshot. */
    long long count;
$memory
  } own;
} ${name}_state;

void ${name}_init(${name}_state *state);
unsigned ${name}_step(${name}_state *state, const double *inputs);

/* The names and units at those places, in UTF-8. Each list ends with null pointers. */
extern const ${name}_label ${name}_inputs[], ${name}_outputs[];
extern const ${name}_label ${name}_settings[], ${name}_signals[];
extern const ${name}_event ${name}_events[];

#ifdef __cplusplus
}
#endif

#endif
