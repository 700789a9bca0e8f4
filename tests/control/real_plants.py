"""Plants with dead time, analysers, rate limits, an equilibrium, or no steady state."""


def late_lag(dead_time=5, lag=1, output=None, rate=None, sample_time=0.25):
    """exp(-dead_time s) / (lag s + 1), or exp(-dead_time s) / s without a ``lag``."""
    entering = f"delay(u, {dead_time}) + w"
    return {
        "sample_time": sample_time,
        "states": {"x": {"scale": 1}},
        "inputs": {"u": {"min": -2, "max": 2} | ({"rate": rate} if rate else {})},
        "disturbances": {"w": {}},
        "equations": {"x": f"({entering} - x) / {lag}" if lag else entering},
        "outputs": {"y": {"value": "x", **(output or {})}},
    }


def wood_berry():
    """Wood and Berry (1973), without the feed's own dead times."""
    parts = {
        "a": (12.8, 16.7, 1, "R"),
        "b": (-18.9, 21, 3, "S"),
        "c": (6.6, 10.9, 7, "R"),
        "d": (-19.4, 14.4, 3, "S"),
    }
    return {
        "sample_time": 1,
        "states": {name: {"scale": 1} for name in parts},
        "inputs": {name: {"min": -0.5, "max": 0.5} for name in "RS"},
        "disturbances": {"w": {}},
        "equations": {
            name: f"({gain} * delay({u}, {dead_time}) + w - {name}) / {lag}"
            for name, (gain, lag, dead_time, u) in parts.items()
        },
        "outputs": {"top": "a + b", "bottom": "c + d"},
    }


def neutraliser(**limits):
    """The pH loop of Henson and Seborg (1997)."""
    carbonate = "(1 + 2 * 10^(pH - 10.25)) / (1 + 10^(6.35 - pH) + 10^(pH - 10.25))"
    charge = f"Wa + 10^(pH - 14) - 10^(-pH) + Wb * {carbonate}"
    return {
        "sample_time": 5,
        "parameters": {"acid": 16.6},
        "states": {"Wa": {"guess": -4e-4}, "Wb": {"guess": 5e-4}, "h": {"guess": 14}},
        "algebraic": {"pH": {"guess": 7, "zero": charge, **limits}},
        "inputs": {"base": {"nominal": 15.6, "min": 0, "max": 30}},
        "equations": {
            "Wa": "(acid * (3e-3 - Wa) - 0.55 * (3e-2 + Wa) - base * (3.05e-3 + Wa)) / (207 * h)",
            "Wb": "(-acid * Wb + 0.55 * (3e-2 - Wb) + base * (5e-5 - Wb)) / (207 * h)",
            "h": "(acid + 0.55 + base - 4.586078 * (h + 11.5)^0.607) / 207",
        },
        "outputs": {"pH": "pH", "h": "h"},
    }


def fed_batch():
    """An exothermic reaction in a vessel that fills, with a jacket at the temperature Tj."""
    return {
        "sample_time": 0.5,
        "parameters": {"heat": 30},
        "states": {"V": {"max": 5}, "n": {"scale": 1}, "T": {}},
        "inputs": {
            "Tj": {"nominal": 300, "min": 270, "max": 370},
            "feed": {"nominal": 0.02, "min": 0, "max": 0.1},
        },
        "definitions": {"r": "0.1 * exp(4000 * (1 / 300 - 1 / T)) * n"},
        "equations": {
            "V": "feed",
            "n": "2 * feed - r",
            "T": "(heat * r + 0.3 * (Tj - T) + feed * (300 - T)) / V",
        },
        "outputs": {"T": "T", "V": "V", "C": "n / V"},
        "operating_point": {"start": {"V": 1, "n": 0.1, "T": 300}},
    }
