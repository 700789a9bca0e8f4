"""Studies of plants with dead time, analysers, rate limits, equilibria, stages and batches."""


def pi(variable, inputs, gain, time):
    return {
        "kind": "pid",
        "variable": variable,
        "inputs": inputs,
        "gain": gain,
        "integral_time": time,
    }


def wood_berry(rate=None, **analyser):
    """Wood and Berry's column under Luyben's tuning. ``analyser`` applies to the bottom."""
    elements = {
        "a": (12.8, 16.7, 1, "R"),
        "b": (-18.9, 21, 3, "S"),
        "c": (6.6, 10.9, 7, "R"),
        "d": (-19.4, 14.4, 3, "S"),
    }
    return {
        "sample_time": 0.5,
        "states": {x: {"scale": 1} for x in elements},
        "inputs": {"R": {"rate": rate} if rate else {}, "S": {}},
        "faults": {"fouling": {"max": 1}},
        "equations": {
            x: f"({gain} * delay({u}, {late}) - {x} + {x == 'c':d} * fouling) / {lag}"
            for x, (gain, lag, late, u) in elements.items()
        },
        "outputs": {"top": "a + b", "bottom": {"value": "c + d", **analyser}},
        "controllers": {"t": pi("top", "R", 0.375, 8.29), "b": pi("bottom", "S", -0.05, 23.6)},
    }


def column_a(**analyser):
    """Skogestad's column A, with four trays read, and an analyser if it is given."""
    outputs = {f"tray{i}": f"x[{i}]" for i in (8, 16, 26, 34)}
    return {
        "sample_time": 1,
        "states": {"x[i=1:41]": {"guess": "i / 42", "min": 0, "max": 1}},
        "inputs": {"L": {"nominal": 2.70629}, "V": {"nominal": 3.20629}},
        "faults": {"feed": {"min": -0.1, "max": 0.1}},
        "definitions": {"y[i=1:40]": "1.5 * x[i] / (1 + 0.5 * x[i])"},
        "equations": {
            "x[1]": "2 * ((L + 1) * (x[2] - x[1]) - V * (y[1] - x[1]))",
            "x[i=2:40]": "2 * ((L + (i < 21)) * (x[i+1] - x[i]) + V * (y[i-1] - y[i])"
            " + (i == 21) * (0.5 + feed - x[i]))",
            "x[41]": "2 * V * (y[40] - x[41])",
        },
        "outputs": outputs | ({"top": {"value": "x[41]", **analyser}} if analyser else {}),
    }


# Henson and Seborg's neutralisation, with the buffer's flow as a fault.
PH = {
    "sample_time": 2,
    "states": {"Wa": {"guess": -4e-4}, "Wb": {"guess": 5e-4}, "h": {"guess": 14}},
    "algebraic": {
        "pH": {
            "guess": 7,
            "zero": "Wa + 10^(pH - 14) - 10^(-pH)"
            " + Wb * (1 + 2 * 10^(pH - 10.25)) / (1 + 10^(6.35 - pH) + 10^(pH - 10.25))",
        }
    },
    "inputs": {"base": {"nominal": 15.6, "min": 0, "max": 30}},
    "faults": {"starved": {"max": 1}},
    "definitions": {"q2": "0.55 * (1 - starved)"},
    "equations": {
        "Wa": "(16.6 * (3e-3 - Wa) + q2 * (-3e-2 - Wa) + base * (-3.05e-3 - Wa)) / (207 * h)",
        "Wb": "(-16.6 * Wb + q2 * (3e-2 - Wb) + base * (5e-5 - Wb)) / (207 * h)",
        "h": "(16.6 + q2 + base - 4.586078 * (h + 11.5)^0.607) / 207",
    },
    "outputs": {"pH": "pH", "h": "h"},
    "controllers": {"c": pi("pH", "base", 1, 60)},
}

# A flow that jumps with its valve, into a tank that feeds another through a long pipe.
PIPE = {
    "sample_time": 0.5,
    "states": {"a": {"guess": 1}, "b": {"guess": 1}},
    "algebraic": {"flow": {"guess": 1, "zero": "flow + 0.2 * flow^3 - 1.2 * u"}},
    "inputs": {"u": {"nominal": 1}},
    "equations": {"a": "flow - a", "b": "delay(a, 4.2) - b"},
    "outputs": {"flow": "flow", "b": "b", "late": {"value": "a", "delay": 3.3}},
}

# A fed batch whose product nobody measures.
BATCH = {
    "sample_time": 0.1,
    "states": {"V": {}, "A": {"scale": 1}, "P": {"scale": 1}},
    "inputs": {"F": {"nominal": 0.2, "min": 0, "max": 1}},
    "faults": {"poison": {"max": 1}},
    "definitions": {"r": "0.5 * (1 - poison) * A^2 / V"},
    "equations": {"V": "F", "A": "4 * F - r", "P": "r"},
    "outputs": {"V": "V", "conc": "A / V"},
    "operating_point": {"start": {"V": 1, "A": 0.2, "P": 0}},
}
