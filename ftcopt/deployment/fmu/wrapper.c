/* FMI 2.0 co-simulation around $name.c. Time is in seconds. Instances share nothing. */
#include <math.h>
#include <string.h>

#include "fmi2Functions.h"
#include "$name.h"

#define GUID "$guid"
#define PERIOD $period
#define IS_PLANT $is_plant

/* The first value reference of each group of variables, after the inputs. */
enum {
  OUTPUT = ${NAME}_INPUTS,
  SETTING = OUTPUT + ${NAME}_OUTPUTS,
  SIGNAL = SETTING + ${NAME}_SETTINGS,
  STATUS = SIGNAL + ${NAME}_SIGNALS
};

typedef struct {
  ${name}_state state;
  double inputs[${NAME}_INPUTS + 1], status, start, time, samples;
  int warned;
} snapshot;

typedef struct {
  snapshot now;
  fmi2CallbackFunctions host;
  int logging;
  char name[];
} instance;

static const double first_inputs[] = {$first_inputs};

/* A host reads the message as a format, so text is only ever an argument. */
static fmi2Status say(instance *c, fmi2Status status, const char *text) {
  const char *category = status == fmi2Warning ? "logStatusWarning" : "logStatusError";
  if (c && c->host.logger)
    c->host.logger(c->host.componentEnvironment, c->name, status, category, "%s", text);
  return status;
}

static double *place(instance *c, fmi2ValueReference reference) {
  const long i = reference <= STATUS ? (long) reference : -1;
  if (!c || i < 0) return NULL;
  if (i < OUTPUT) return c->now.inputs + i;
  if (i < SETTING) return c->now.state.outputs + (i - OUTPUT);
  if (i < SIGNAL) return c->now.state.settings + (i - SETTING);
  return i < STATUS ? c->now.state.signals + (i - SIGNAL) : &c->now.status;
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Status fmi2Reset(fmi2Component component) {
  instance *c = component;
  if (!c) return fmi2Error;
  memset(&c->now, 0, sizeof c->now);
  memcpy(c->now.inputs, first_inputs, sizeof c->now.inputs);
  ${name}_init(&c->now.state);
  return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *host, fmi2Boolean visible,
                              fmi2Boolean logging) {
  instance *c;
  (void) resources, (void) visible;
  if (!host || !host->allocateMemory || !host->freeMemory || !name) return NULL;
  if (!(c = host->allocateMemory(1, sizeof(instance) + strlen(name) + 1))) return NULL;
  memcpy((void *) &c->host, host, sizeof *host);
  strcpy(c->name, name);
  c->logging = logging;
  if (type != fmi2CoSimulation || !guid || strcmp(guid, GUID)) {
    say(c, fmi2Error, "this FMU is for co-simulation, with the GUID of its own description");
    host->freeMemory(c);
    return NULL;
  }
  fmi2Reset(c);
  return c;
}

void fmi2FreeInstance(fmi2Component c) {
  if (c) ((instance *) c)->host.freeMemory(c);
}

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count,
                               const fmi2String categories[]) {
  size_t i;
  int events = !count;
  if (!c) return fmi2Error;
  for (i = 0; i < count; ++i) events |= !strcmp(categories[i], "logEvents");
  if (events) ((instance *) c)->logging = on;
  return fmi2OK;
}

fmi2Status fmi2SetupExperiment(fmi2Component component, fmi2Boolean has_tolerance,
                               fmi2Real tolerance, fmi2Real start, fmi2Boolean has_stop,
                               fmi2Real stop) {
  instance *c = component;
  (void) has_tolerance, (void) tolerance, (void) has_stop, (void) stop;
  if (!c || !isfinite(start)) return say(c, fmi2Error, "the start time is not a number");
  c->now.start = c->now.time = start;
  return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return c ? fmi2OK : fmi2Error; }

fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return c ? fmi2OK : fmi2Error; }

fmi2Status fmi2Terminate(fmi2Component c) { return c ? fmi2OK : fmi2Error; }

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
                       fmi2Real values[]) {
  size_t i;
  for (i = 0; i < count; ++i) {
    if (!place(c, references[i])) return say(c, fmi2Error, "there is no such variable");
    values[i] = *place(c, references[i]);
  }
  return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference references[], size_t count,
                       const fmi2Real values[]) {
  size_t i;
  for (i = 0; i < count; ++i) {
    const long k = (long) references[i];
    if (!place(c, references[i]) || !(k < OUTPUT || (k >= SETTING && k < SIGNAL)))
      return say(c, fmi2Error, "only an input or a parameter can be set");
    *place(c, references[i]) = values[i];
  }
  return fmi2OK;
}

static void take_sample(instance *c) {
  snapshot *now = &c->now;
  int i;
  now->status = (unsigned) now->status | ${name}_step(&now->state, now->inputs);
  for (i = 0; i < now->state.event_count && c->logging && c->host.logger; ++i) {
    const ${name}_event *event = ${name}_events + now->state.events[i];
    c->host.logger(c->host.componentEnvironment, c->name, fmi2OK, "logEvents", "%g s: %s by %s; %s",
                   now->start + now->samples * PERIOD, event->kind, event->source, event->details);
  }
  now->samples += 1;
}

/* A control system takes the samples that begin within the step, and a plant those that end. */
fmi2Status fmi2DoStep(fmi2Component component, fmi2Real time, fmi2Real step, fmi2Boolean final) {
  instance *c = component;
  double due, begun;
  int late;
  (void) final;
  if (!c || !(step >= 0 && step < 1e9 * PERIOD && fabs(time - c->now.time) < 0.01 * PERIOD))
    return say(c, fmi2Error, "a step must begin where the last one ended, and go forward");
  begun = (time - c->now.start) / PERIOD, due = begun + step / PERIOD;
  due = IS_PLANT ? floor(due + 1e-3) : ceil(due - 1e-3);
  late = !IS_PLANT && due > c->now.samples && due - 1 > begun + 1e-3;
  if (due > c->now.samples) c->now.status = 0;
  while (c->now.samples < due) take_sample(c);
  c->now.time = time + step;
  if (IS_PLANT && ((unsigned) c->now.status & ${NAME}_INACCURATE))
    return say(c, fmi2Error, "the plant's equations could not be integrated further");
  if (late && !c->now.warned) {
    c->now.warned = 1;
    return say(c, fmi2Warning, "a sample fell within a step, and got the readings of its start; "
                               "use steps of $period s, or a whole fraction of that");
  }
  return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component component, fmi2FMUstate *saved) {
  instance *c = component;
  if (!c || (!*saved && !(*saved = c->host.allocateMemory(1, sizeof(snapshot)))))
    return say(c, fmi2Error, "there is no memory for the state");
  memcpy(*saved, &c->now, sizeof(snapshot));
  return fmi2OK;
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate saved) {
  if (!c || !saved) return say(c, fmi2Error, "there is no state to restore");
  memcpy(&((instance *) c)->now, saved, sizeof(snapshot));
  return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *saved) {
  if (!c) return fmi2Error;
  if (saved && *saved) ((instance *) c)->host.freeMemory(*saved), *saved = NULL;
  return fmi2OK;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate saved, size_t *size) {
  *size = sizeof GUID + sizeof(snapshot);
  return c && saved ? fmi2OK : fmi2Error;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate saved, fmi2Byte bytes[],
                                 size_t size) {
  if (!saved || size < sizeof GUID + sizeof(snapshot))
    return say(c, fmi2Error, "there is no state, or no room for it");
  memcpy(bytes, GUID, sizeof GUID);
  memcpy(bytes + sizeof GUID, saved, sizeof(snapshot));
  return fmi2OK;
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                   fmi2FMUstate *saved) {
  if (size != sizeof GUID + sizeof(snapshot) || memcmp(bytes, GUID, sizeof GUID))
    return say(c, fmi2Error, "this is not a state of this FMU");
  if (fmi2GetFMUstate(c, saved) != fmi2OK) return fmi2Error;
  memcpy(*saved, bytes + sizeof GUID, sizeof(snapshot));
  return fmi2OK;
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
  if (!c || kind != fmi2LastSuccessfulTime) return fmi2Discard;
  *value = ((instance *) c)->now.time;
  return fmi2OK;
}

/* The standard asks for the rest, of which this FMU has no use. */
#define NO_VARIABLES(function, type)                                                             \
  fmi2Status function(fmi2Component c, const fmi2ValueReference references[], size_t count,      \
                      type values[]) {                                                           \
    (void) references, (void) values;                                                            \
    return count ? say(c, fmi2Error, "every variable of this FMU is a Real") : fmi2OK;           \
  }
NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)

#define NO_STATUS(function, type)                                                                \
  fmi2Status function(fmi2Component c, const fmi2StatusKind kind, type *value) {                 \
    (void) c, (void) kind, (void) value;                                                         \
    return fmi2Discard;                                                                          \
  }
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetBooleanStatus, fmi2Boolean)
NO_STATUS(fmi2GetStringStatus, fmi2String)

#define NO_DERIVATIVES(function, type)                                                           \
  fmi2Status function(fmi2Component c, const fmi2ValueReference references[], size_t count,      \
                      const fmi2Integer orders[], type values[]) {                               \
    (void) references, (void) orders, (void) values;                                             \
    return count ? say(c, fmi2Error, "this FMU has no derivatives") : fmi2OK;                    \
  }
NO_DERIVATIVES(fmi2SetRealInputDerivatives, const fmi2Real)
NO_DERIVATIVES(fmi2GetRealOutputDerivatives, fmi2Real)

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknowns[],
                                        size_t rows, const fmi2ValueReference knowns[],
                                        size_t columns, const fmi2Real seed[], fmi2Real found[]) {
  (void) unknowns, (void) rows, (void) knowns, (void) columns, (void) seed, (void) found;
  return say(c, fmi2Error, "this FMU has no derivatives");
}

fmi2Status fmi2CancelStep(fmi2Component c) { return say(c, fmi2Error, "no step is ever pending"); }
