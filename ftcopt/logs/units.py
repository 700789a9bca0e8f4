"""Units as plants write them, and the conversion between two. pint is loaded only for that."""

# ruff: noqa: SIM905

from __future__ import annotations

import itertools
import math
import re
from functools import cache, lru_cache
from typing import Any, NamedTuple

from ftcopt.logs.cells import tidy

ATMOSPHERE = "1.01325 bar"
_TIMES = {
    1e-9: "ns nsec nanos nanosecond nanoseconds",
    1e-6: "us μs usec micros microsecond microseconds",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds",
    1.0: "s sec secs second seconds sek sekunden secondes segundos",
    60.0: "min mins minute minutes minuten minutos",
    3600.0: "h hr hrs hour hours std stunden heures horas",
    86400.0: "d day days tage jours",
}
_SECONDS = {name: size for size, names in _TIMES.items() for name in names.split()}
# What pint lacks. Gas at reference conditions is no volume, and each reference is its own.
_DEFINED = (
    "normalcube = [normal_gas]",
    "standardcube = [standard_gas]",
    "scf = [standard_gas_us]",
    "NL = normalcube / 1000",
    "scfm = scf / minute",
    "scfh = scf / hour",
    "gpm = gallon / minute",
    "gph = gallon / hour",
    "lpm = liter / minute",
    "lph = liter / hour",
    "cfm = foot ** 3 / minute",
    "tph = tonne / hour",
    "bpd = oil_barrel / day",
    "newtonmetre = newton * meter",
)
# What pint knows by another name, or takes for something else.
_RENAMED = {
    **dict.fromkeys(["%", "pct"], "percent"),
    **dict.fromkeys(["bbl", "barrel", "barrels"], "oil_barrel"),
    **dict.fromkeys(["mmWC", "mmWS", "mmWG"], "mmH2O"),
    **dict.fromkeys(["inWC", "inWG"], "inH2O"),
    "\u2030": "permille",
    "mWS": "mH2O",
    "Nm": "newtonmetre",
    "Nl": "NL",
    "C": "degC",
    "F": "degF",
}
# These have several meanings in a plant, or are no units, though pint reads them.
_UNSURE = frozenset("ton tons mt MT mil gr cps PV MV pH Mgal Mlb MBtu Mbbl".split())
# Units that are known on sight, in any letter case.
_USUAL = {
    name.casefold(): name
    for name in (
        "mm cm dm m km ft in inch L mL hL gal bbl g kg mg t lb mol kmol mmol s sec min h hr d day "
        "Pa hPa kPa MPa bar mbar psi atm torr mmHg inHg mmH2O cmH2O mH2O inH2O mmWC inWC mmWS "
        "W kW MW J kJ MJ GJ kWh Btu kcal V mV kV A mA Hz rpm rad N K C F degC degF degR ppm ppb % "
        "pct percent gpm gph lpm lph cfm tph bpd scfm scfh normalcube standardcube meter meters "
        "metre metres feet inches liter liters litre litres"
    ).split()
}
_RESPELT = [
    (re.compile(pattern, re.IGNORECASE), plain)
    for pattern, plain in {
        r"(?:\bdeg(?:rees?)?|\bgrad|\u00c2?\u00b0|\bo|\u030a|\ufffd+)[ ._]*(?=[cfkr])": "\u00b0",
        r"\u00b0?(?:celsius|centigrade)|\u00b0c\b": "degC",
        r"\u00b0?fahrenheit|\u00b0f\b": "degF",
        r"\u00b0?kelvin|\u00b0k\b": "K",
        r"\u00b0r\b": "degR",
        r"\bNm\^?3": "normalcube",
        r"\bSm\^?3": "standardcube",
        r"\^|\*\*": "",
        r"[ _]per[ _]|(?<!delta)_|(?<=m3)(?=h$)|\u2215|\u2044": "/",
        r"^(?:-|fraction|frac|dimensionless)$": "1",
    }.items()
]
_PRESSURE = re.compile(
    r"(m?bar|psi|[hkm]?pa|kgf?/cm2)[ (/-]*(?:(g|gauge|\u00fc|e)|(a|abs|absolute))?\)?",
    re.IGNORECASE,
)
_FACTOR = re.compile(r"((?:[^\W\d]|[%\u2030])+(?:2[Oo])?)(-?[1-4])?[ *.\u00b7\u22c5]*")
Factors = tuple[tuple[str, int], ...]


class Conversion(NamedTuple):
    """Ours is ``gain`` times theirs plus ``offset``. ``gauge`` says that the offset is the air's.

    ``assumed`` is a unit of pressure that was taken to be absolute, though it does not say so.
    """

    gain: float
    offset: float = 0.0
    gauge: bool = False
    assumed: str = ""


def seconds_in(unit: str) -> float | None:
    """The length of a unit of time, if it is a known one."""
    return _SECONDS.get(tidy(unit).lower().rstrip("."))


@lru_cache(1024)
def _parsed(unit: str) -> tuple[Factors, str] | None:
    """The names and powers in a unit, and for a pressure "gauge" or "absolute" if it says so.

    All that follows a stroke is below it, as in kJ/kg K.
    """
    text, reference = tidy(unit)[:40], ""
    for pattern, plain in _RESPELT:
        text = pattern.sub(plain, text)
    if match := _PRESSURE.fullmatch(text):
        text = match[1].lower().replace("kg/", "kgf/") if "/" in match[1] else match[1]
        reference = "gauge" if match[2] else "absolute" if match[3] else ""
    factors: list[tuple[str, int]] = []
    for index, part in enumerate(part.strip() for part in text.split("/")):
        part = part[1:-1] if part.startswith("(") and part.endswith(")") else part
        if part != "1" and (not part or _FACTOR.sub("", part)):
            return None
        sign = -1 if index else 1
        factors += [(name, sign * int(power or 1)) for name, power in _FACTOR.findall(part)]
    return tuple(factors), reference


def _recased(factors: Factors) -> Factors:
    return tuple((_USUAL.get(name.casefold(), name), power) for name, power in factors)


def is_usual(unit: str) -> bool:
    """Whether a text is plainly a unit of the process industries."""
    parsed = _parsed(unit)
    return bool(parsed and parsed[0] and all(name.casefold() in _USUAL for name, _ in parsed[0]))


def is_same(theirs: str, ours: str) -> bool:
    """Whether two units differ in spelling only. A log in one letter case may have lost it."""

    def spelt(unit: str) -> str:
        factors, reference = _parsed(unit) or (((tidy(unit).replace(" ", ""), 1),), "")
        return str(([(_RENAMED.get(name, name), power) for name, power in factors], reference))

    if "".join(theirs.split()).casefold() == "".join(ours.split()).casefold() and not is_usual(
        ours
    ):
        return True
    if theirs.isupper() or theirs.islower() or not is_usual(theirs):
        return spelt(theirs).casefold() == spelt(ours).casefold()
    return spelt(theirs) == spelt(ours)


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    for definition in _DEFINED:
        registry.define(definition)
    return registry


def _quantity(factors: Factors) -> tuple[Any, Any, set[str]] | None:
    """The size of a unit, its zero if it is a temperature, and the dimensions of its factors."""
    import pint

    registry, zero, dimensions = _registry(), None, set()
    size = registry.Quantity(1.0)
    for name, power in factors:
        if name in _UNSURE:
            return None
        try:
            unit = registry.Unit(_RENAMED.get(name, name))
            origin = registry.Quantity(0.0, unit)
            if origin.to_base_units().magnitude and not origin.check("[temperature]"):
                return None  # A logarithmic unit.
            size = size * (registry.Quantity(1.0, unit) - origin) ** power
        except (pint.PintError, ValueError, AttributeError):
            return None
        dimensions |= set(unit.dimensionality)
        if factors == ((name, 1),) and origin.check("[temperature]") and "delta" not in name:
            zero = origin
    return size, zero, dimensions


def conversion(theirs: str, ours: str) -> Conversion | None:
    """How to get from one unit to the other; None if either is unknown, or they are unlike."""
    if is_same(theirs, ours):
        return Conversion(1.0)
    source, target = _parsed(theirs), _parsed(ours)
    if source is None or target is None:
        return None
    spellings = []
    for unit, (factors, _) in ((theirs, source), (ours, target)):
        unsure = any(name in _UNSURE for name, _ in factors)
        both = [] if unsure else [factors, _recased(factors)]
        spellings.append(filter(None, map(_quantity, both[::-1] if unit.isupper() else both)))
    for (size, zero, kinds), (our_size, our_zero, our_kinds) in itertools.product(*spellings):
        ratio = (size / our_size).to_root_units()
        # pint would count a turn as 2 pi against hertz, and a mole fraction as a mass fraction.
        if not ratio.unitless or (
            size.dimensionless and kinds and our_kinds and kinds != our_kinds
        ):
            continue
        gain = float(f"{ratio.magnitude:.14g}")
        if abs(math.log10(gain)) > 10:
            continue
        if zero is not None and our_zero is not None:
            return Conversion(gain, round(zero.to(our_zero.units).magnitude, 10))
        if sign := (source[1] == "gauge") - (target[1] == "gauge"):
            air = (_registry().Quantity(ATMOSPHERE) / our_size).to_root_units().magnitude
            assumed = "" if source[1] and target[1] else ours if source[1] else theirs
            return Conversion(gain, sign * air, True, assumed)
        return Conversion(gain)
    return None
