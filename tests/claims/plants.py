"""Small random studies, drawn so that what they ask for is only just true or only just false.

The formulas mean the same in Python as in a study file. The sensor ``yN`` reads the state ``xN``.
To add a family, write a function that fills in a `Draft`, and list it in `FAMILIES`.
"""

import numpy as np

from tests.claims.attack import JUMPS
from tests.claims.model import evaluate

# Each passes through zero with a slope of about one.
SHAPES = (
    "{e}",
    "2.5 * (sqrt(max(1 + 0.8 * {e}, 0)) - 1)",
    "({e} + 0.5 * {e}**3)",
    "(exp({e}) - 1)",
    "tanh({e})",
    "({e} + 0.1 * sin(6 * {e}))",
)


class Draft:
    """A chain of states with limits one scale from rest. Inputs and faults act on the first."""

    def __init__(self, random):
        self.random, self.features = random, []
        self.step = self.pick(0.05, 0.1, 0.1, 0.2)
        self.tables = {"format": 1, "sample_time": self.step, "states": {}, "equations": {}}
        self.names = [f"x{i + 1}" for i in range(random.choice([1, 2, 3], p=[0.72, 0.22, 0.06]))]
        for name in self.names:
            scale = self.pick(0.01, 1, 1, 5, 200)
            rest = round(scale * self.between(1.2, 3), 6)
            limits = {"min": round(rest - scale, 6), "max": round(rest + scale, 6)}
            self.tables["states"][name] = {"guess": rest, "scale": scale} | limits
            self.add("outputs", name.replace("x", "y"), name)
        self.first, self.e = self.tables["states"]["x1"], self.deviation("x1")
        for before, name in zip(self.names, self.names[1:], strict=False):
            lag = f"{self.between(0.2, 0.7)} * {self.deviation(before)} - {self.deviation(name)}"
            self.rate(name, f"{self.between(0.5, 2)} * ({lag})")
        self.parameters, self.pushes = {}, []

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def between(self, low, high):
        return float(f"{self.random.uniform(low, high):.4g}")

    def maybe(self, feature, chance):
        if drawn := self.random.random() < chance:
            self.features.append(feature)
        return drawn

    def one_of(self, **choices):
        self.features.append(name := self.pick(*choices))
        return choices[name]

    def add(self, table, name, entry):
        self.tables.setdefault(table, {})[name] = entry

    def deviation(self, name, signal=None):
        state = self.tables["states"][name]
        return f"(({signal or name} - {state['guess']}) / {state['scale']})"

    def rate(self, name, formula):
        self.add("equations", name, f"{self.tables['states'][name]['scale']} * ({formula})")

    def parameter(self):
        """The one uncertain parameter, which is 1 by design."""
        self.add("parameters", "p", 1.0)
        self.parameters = self.parameters or {"p": [self.between(0.75, 0.98), 1.0]}
        return "p"

    def actuator(self, name, room):
        nominal = self.pick(0, 1, 30)
        high = round(nominal + room, 6)
        if self.maybe("actuator limit with a parameter", 0.1):
            high = f"{nominal} + {room} * {self.parameter()}"
        self.add("inputs", name, {"nominal": nominal, "min": round(nominal - room, 6), "max": high})
        self.pushes.append(f"({name} - {nominal})")

    def controller(self, name, target, move, smooth=True, **settings):
        # A level set is proved only for a continuous law.
        if smooth and self.maybe("continuous", 0.7 if "lyapunov" in self.features else 0.15):
            settings["continuous"] = True
        elif self.maybe("own sample time", 0.2):
            settings["sample_time"] = round(self.step * self.pick(2, 3), 6)
        command = {target: f"{self.tables['inputs'][target]['nominal']} + {move}"}
        self.add("controllers", name, {"kind": "expression", "command": command} | settings)

    def dynamics(self, stiffness, edge, authority, share):
        """Let the uncertain terms take ``share`` of what holds the first state in at ``edge``."""
        shape = self.pick(*SHAPES)
        drift = f"{-stiffness} * {shape.format(e=self.e)}"
        if self.maybe("parameter in the rate", 0.1):
            drift += f" * {self.parameter()}"
        coupling = self.between(-0.2, 0.2) if self.names[1:] else 0
        drift += f" + {coupling} * {self.deviation(self.names[-1])}" if coupling else ""
        up, down = (
            max(
                0.02,
                share
                * (
                    side * stiffness * evaluate(shape.format(e="e"), {"e": side * edge})
                    + authority
                    - abs(coupling) * edge
                ),
            )
            for side in (1, -1)
        )
        wind = round(float(min(up, down)) * self.between(0.1, 0.6), 4)
        if self.maybe("disturbance", 0.5):
            self.add("disturbances", "w", {"min": -wind, "max": wind})
            self.pushes.append("w")
            up, down = up - wind, down - wind
        low, high = self.pick(0, 0, -round(float(down), 4)), round(float(up), 4)
        fault = "f"
        if self.maybe("range without healthy", 0.1):
            low = round(high / 2, 4)
        elif self.maybe("fault worst inside its range", 0.1):
            low, fault = 0, f"4 * f * (1 - f / {high})"
        self.add("faults", "f", {"min": low, "max": high})
        self.rate("x1", " + ".join([drift, *self.pushes, fault]))

    def sensor(self, chance):
        """Perhaps spoil the first sensor. Says whether its reading is still smooth."""
        scale, e, size = self.first["scale"], self.e, self.between(0.1, 0.6)
        if self.maybe("noise", 0.12):
            spread = round(scale * self.between(0.01, 0.2), 6)
            self.add("diagnosis", "noise", {"y1": self.pick(spread, {"uniform": spread})})
        if self.random.random() < chance:
            self.tables["outputs"]["y1"] = formula = self.one_of(
                curved_sensor=f"x1 - {size / 2} * {scale} * {e}**2",
                clipped_sensor=f"min(x1, {self.first['guess']} + {size + 0.3:.4g} * {scale})",
                jumping_sensor=f"x1 - {size} * {scale} * ({e} > {self.between(0.2, 0.8)})",
                fault_in_sensor=f"x1 - {size / 2} * {scale} * f",
                parameter_in_sensor="p * x1",
            )
            if formula == "p * x1":
                self.parameter()
        if self.names[1:] and self.maybe("hidden state", 0.15):
            del self.tables["outputs"][self.names[-1].replace("x", "y")]
        return "jumping_sensor" not in self.features

    def further_limits(self, target):
        if self.maybe("limit with a parameter", 0.08):
            self.first["max"] = (
                f"{self.first['guess']} + {self.first['scale']} * {self.parameter()}"
            )
        if self.maybe("limit on an input", 0.2):
            move = f"({target} - {self.tables['inputs'][target]['nominal']})"
            value = f"{self.e} + {self.between(0.3, 1.5)} * {move}"
            self.add("constraints", "load", {"value": value, "max": self.between(0.9, 1.6)})

    def safe_set(self, name, edge, kind, **settings):
        settings |= {"kind": kind, "budget": 2000}
        if kind == "invariant":
            settings["trials"] = 60
        if kind == "polytope":
            states = self.tables["states"].values()
            rest, scale = (np.array([each[key] for each in states]) for key in ("guess", "scale"))
            A = np.vstack([np.eye(len(rest)), 0 - np.eye(len(rest))])
            settings |= {"A": A.tolist(), "b": (A @ rest + edge * abs(A) @ scale).round(9).tolist()}
        self.add(
            "sets", name, settings | ({"parameters": self.parameters} if self.parameters else {})
        )

    def set_kind(self, *searches):
        """Searches cost more, so they are kept for the smaller plants."""
        chance = (0.35, 0.05, 0)[len(self.names) - 1]
        self.features.append(self.pick(*searches) if self.random.random() < chance else "polytope")
        return self.features[-1]

    def delay(self, most):
        return round(self.step * (self.pick(*range(most)) + self.pick(0, 0, *JUMPS)), 9)


def _held_loop(draft, name, source, least_share, **settings):
    """A law that can just about hold the first state within an edge, which is returned."""
    edge, gain = min(draft.between(0.7, 1.2), 1.0), draft.between(0.5, 2.5)
    room, stiffness = round(gain * edge * draft.between(0.8, 1.6), 4), draft.between(-0.2, 1)
    draft.actuator("u", room)
    smooth, error = draft.sensor(0.35), draft.deviation("x1", source)
    move, authority = f"{-gain} * {error}", min(gain * edge, room)
    if draft.maybe("trip", 0.15):
        level, stiffness = round(edge - draft.between(0, 2) * draft.step, 4), abs(stiffness) + 0.1
        move = f"where({error} > {level}, {-room}, where({error} < {-level}, {room}, 0))"
        smooth, authority = False, room
    elif draft.maybe("law with a parameter", 0.15):
        move += f" + {draft.between(1, 4)} * (1 - {draft.parameter()})"
    draft.controller(name, "u", move, smooth and source == "y1", **settings)
    draft.dynamics(stiffness, edge, authority, draft.between(least_share, least_share + 0.45))
    draft.further_limits("u")
    return edge


def sets(draft):
    source = "x1" if draft.maybe("law on a state", 0.2) else "y1"
    kind = draft.set_kind("invariant", "lyapunov")
    edge = _held_loop(draft, "main", source, 0.55)
    if (
        source == "x1"
        and "y2" in draft.tables["outputs"]
        and draft.maybe("law on an estimate", 0.6)
    ):
        del draft.tables["outputs"]["y1"]
        draft.tables.pop("diagnosis", None)
    draft.safe_set("region", edge, kind)


def just_in_time(draft):
    edge = _held_loop(draft, "backup", "y1", 0.4, active=False)
    if draft.maybe("nominal law", 0.6):
        backup = draft.tables["controllers"].pop("backup")
        move = f"{draft.pick(-0.3, -6, 1)} * {draft.deviation('x1', 'y1')}"
        draft.controller("main", "u", move, smooth=False)
        draft.add("controllers", "backup", backup)
    draft.safe_set("region", edge, draft.set_kind("invariant"), controllers=["backup"])
    supervisor = {"kind": "just-in-time", "set": "region", "critical_horizon": 1.0}
    if draft.maybe("delay", 0.5):
        supervisor["delay"] = draft.delay(3)
    if "noise" in draft.features and draft.maybe("filter", 0.6):
        supervisor["filter_time"] = draft.between(0.2, 3)
    draft.tables["supervisor"] = supervisor


def certified(draft):
    """A nominal law that may steer for a limit, and a backup that can just about hold the plant."""
    edge = _held_loop(draft, "backup", "y1", 0.15, active=False)
    backup = draft.tables["controllers"].pop("backup")
    error = draft.deviation("x1", "y1")
    move = draft.pick("9", "-9", f"3 * {error}", f"-30 * {error}")
    draft.controller("main", "u", move, smooth=False)
    # It holds every law from one of the study's samples to the next.
    draft.add("controllers", "backup", {key: backup[key] for key in ("kind", "command", "active")})
    draft.features = [name for name in draft.features if name != "continuous"]
    rest, scale = draft.first["guess"], draft.first["scale"]
    start = [round(rest + side * scale * edge * draft.between(0.05, 0.4), 6) for side in (-1, 1)]
    assumed = {"start": {"x1": start}, "parameters": draft.parameters}
    if "noise" in draft.features or draft.maybe("noise", 0.6):
        assumed["noise"] = {"y1": round(scale * draft.between(0.005, 0.08), 6)}
        draft.add("diagnosis", "noise", {"y1": {"uniform": assumed["noise"]["y1"]}})
    draft.tables["assumptions"] = assumed
    draft.tables["supervisor"] = {"kind": "certified", "backup": "backup", "delay": draft.delay(2)}


def switching(draft):
    """An unstable plant loses its controller, and a weak fallback is preferred to a strong one."""
    growth, edge, gain = draft.between(0.5, 1.2), draft.between(0.4, 0.8), draft.between(2.5, 3)
    draft.tables["sample_time"] = draft.step = draft.pick(0.1, 0.15)
    weak = round(growth * edge * draft.between(1.5, 2.2), 4)
    rooms = {"main": 6.0, "weak": weak} | ({"strong": 4.0} if draft.maybe("third", 0.2) else {})
    smooth = draft.sensor(0.15)
    for name, room in rooms.items():
        draft.actuator(f"u_{name}", room)
        move = f"{-gain} * {draft.deviation('x1', 'y1')}"
        draft.controller(name, f"u_{name}", move, smooth, active=name == "main")
    narrow = draft.maybe("region for narrower ranges", 0.4)
    share = draft.between(1, 3) if narrow else draft.between(0.5, 1.0)
    draft.dynamics(-growth, edge, min(weak, gain * edge), share)
    draft.further_limits("u_weak")
    for name in rooms:
        ranges = {"faults": {"f": [0, 0]}} if narrow and name == "weak" else {}
        kind = draft.set_kind("lyapunov") if name == "weak" else "polytope"
        size = edge if name == "weak" else 0.7
        draft.safe_set(f"{name}-set", size, kind, controllers=[name], **ranges)
    regions = {name: f"{name}-set" for name in rooms}
    draft.tables["supervisor"] = {"kind": "switching", "regions": regions, "delay": draft.delay(3)}
    start = draft.first["guess"] + draft.first["scale"] * edge * draft.between(-0.6, 1)
    faults = [{"controller": "main", "at": round(draft.step * draft.pick(0, 0, 0.5, 1), 9)}]
    faults.append({"fault": "f", "value": draft.tables["faults"]["f"]["max"] * draft.pick(0, 1)})
    scenario = {"duration": round(10 * draft.step, 9), "start": {"x1": start}, "faults": faults}
    draft.add(
        "scenarios",
        "trip",
        scenario | {"noise": draft.tables.get("diagnosis", {}).get("noise", {})},
    )


def _pulse(draft, scenario):
    width = float(f"{draft.step * 10 ** draft.between(-2.7, -1):.3g}")
    middle, height = draft.between(1, 5) * draft.step, f"{draft.between(0.3, 1.6) / width:.4g}"
    clock = draft.pick("t", "age")
    since = f"({clock} - {middle:.5g})"
    formula = height + draft.one_of(
        bell=f" * 0.56 * exp(-({since} / {width})**2)",
        triangle=f" * max(0, 1 - abs({since}) / {width})",
        box=f" * ({since} > 0) * ({since} < {width})",
        hump=f" * 0.64 / (1 + ({since} / {width})**2)**2",
    )
    if clock == "t":
        scenario["signals"] = {"d": formula}
    else:
        scenario["faults"] = [{"fault": "f", "at": draft.between(0, draft.step), "value": formula}]


def _resonance(draft, scenario):
    near = f"(({draft.e} - {draft.between(0.1, 0.6)}) / {10 ** draft.between(-2.5, -1.5):.3g})"
    peak = draft.pick(f"1 / (1 + {near}**2)", f"exp(-{near}**2)", f"max(0, 1 - abs({near}))")
    draft.add("constraints", "shaking", {"value": peak, "max": draft.between(0.5, 1.3)})


def _trace(draft, scenario):
    """A trace grows by ``orders`` powers of ten while the fault lasts, to about its limit."""
    orders, lasting = draft.between(8, 30), draft.between(0.3, 1.5) * draft.step
    rate = float(f"{orders * np.log(10) / lasting:.4g}")
    seed = rate * 10 ** (draft.between(-1.5, 1.5) - orders)
    draft.add("states", "trace", {"guess": 0, "scale": 1, "max": 1})
    draft.add("faults", "leak", {"min": 0, "max": 1})
    draft.add("equations", "trace", f"{seed:.4g} + ({rate} * leak - 2 * (1 - leak)) * trace")
    scenario["start"] = {"trace": 0}
    scenario["faults"].append({"fault": "leak", "value": 1, "until": round(lasting, 6)})


def _moving_limit(draft, scenario):
    draft.first["max"] = f"{draft.first['guess']} + {draft.first['scale']} * {draft.parameter()}"
    value, onset = draft.between(0.3, 0.9), draft.between(0, 3 * draft.step)
    if draft.maybe("from the start", 0.3):
        scenario["parameters"] = {"p": value}
    else:
        scenario["faults"].append({"parameter": "p", "value": value, "at": onset})


def _ringing(draft, scenario):
    """A lightly damped mode, which overshoots between samples."""
    speed = f"{draft.between(3, 12) / draft.step:.4g}"
    draft.add("states", "swing", {"guess": 2, "scale": 1, "max": 2 + draft.between(0.8, 1.8)})
    draft.add("states", "speed", {"guess": 2, "scale": 1})
    draft.add("equations", "swing", f"{speed} * (speed - 2)")
    draft.add("equations", "speed", f"{speed} * (f + 2 - swing - 0.2 * (speed - 2))")


def _hidden_root(draft, scenario):
    root = f"min(sqrt({draft.between(0.3, 1.2)} - {draft.e}), 0.2) - 0.2"
    draft.tables["equations"]["x1"] += f" - 0.1 * {draft.first['scale']} * ({root})"


def verdicts(draft):
    """Long samples, and something between them that may pass a limit."""
    draft.tables["sample_time"] = draft.step = draft.pick(0.25, 0.5, 1.0)
    draft.actuator("u", 1.0)
    smooth = draft.sensor(0.3)
    draft.controller("main", "u", f"-0.2 * {draft.deviation('x1', 'y1')}", smooth)
    draft.add("faults", "f", {"min": 0, "max": 1})
    draft.add("disturbances", "d", {"min": 0, "max": 1})
    draft.rate("x1", f"{draft.pushes[0]} + f + d - {draft.pick(*SHAPES).format(e=draft.e)}")
    fault = {"fault": "f", "at": draft.between(0, draft.step), "value": draft.between(0.5, 1)}
    noise = draft.tables.get("diagnosis", {}).get("noise", {})
    scenario = {"duration": 8 * draft.step, "faults": [fault], "noise": noise}
    hazards = {"pulse": _pulse, "spike": _pulse, "resonance": _resonance, "limit": _moving_limit}
    hazards |= {"root": _hidden_root}
    hazards |= {"trace": _trace} if len(draft.names) < 3 else {}
    hazards |= {"ringing": _ringing} if len(draft.names) < 2 else {}
    draft.one_of(**hazards)(draft, scenario)
    draft.add("scenarios", "run", scenario)


# They take turns, and the cheap ones come up more often.
FAMILIES = [sets, verdicts, just_in_time, verdicts, sets, verdicts, just_in_time, certified]
FAMILIES += [sets, verdicts, switching, verdicts]


def generate(seed):
    """The family, the features and the tables of the study with this number."""
    family, draft = FAMILIES[seed % len(FAMILIES)], Draft(np.random.default_rng(seed))
    family(draft)
    return family.__name__, sorted(set(draft.features)), draft.tables
