"""Physical units as files spell them: in a heading, in a row of their own, or beside a number.

Units are recognised and compared. Only those of time are ever converted.
"""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}

# For each quantity, its units apart by commas. A unit's first spelling is the standard one.
_QUANTITIES = {
    "time": "ns nanoseconds, us μs usec micros microseconds, ms msec millis millisecond "
    "milliseconds, s sec secs sek second seconds sekunden, min mins minute minutes minuten, "
    "h hr hrs std hour hours stunden, d day days tage, week weeks, month months, year years yr",
    "rotation": "rpm 1/min /min r/min rev/min u/min tr/min, rad/s rads, deg/s °/s, Hz 1/s, kHz",
    "speed": "m/s mps, km/h kmh kph kmph km/hr, mph mi/h, ft/s, knots kn kt",
    "acceleration": "m/s2 mps2",
    "temperature": "degC °C C celsius degreesC, K kelvin, degF °F F fahrenheit degreesF",
    "length": "m metres meters, mm, cm, km, ft, mi",
    "angle": "rad, deg ° degrees",
    "mass": "kg, g, mg, lb",
    "force": "N, kN, lbf",
    "torque": "Nm, kNm, lbft ftlb",
    "power": "W watt watts, kW, MW, GW, hp",
    "energy": "J, kJ, MJ, Wh, kWh, MWh",
    "pressure": "Pa, hPa, kPa, MPa, bar, mbar, psi, atm",
    "volume": "l, ml, m3, gal",
    "flow": "l/s, l/min lpm, l/h, m3/s, m3/h, gpm, kg/s, kg/h, g/s, t/h",
    "voltage": "V volt volts, mV, kV",
    "current": "A amps, mA, kA",
    "amount": "mol, mmol, kmol",
    "share": "% percent pct, ppm, ppb",
    "money": "EUR €, USD $, GBP £",
}
# How a unit is marked off from the name in a heading. Brackets around a number hold an index.
_MARKED = re.compile(
    r"(.+?)(?:\s*\[(?!\d+\])(.*)\]|\s*\((.*)\)|\s*\{(.*)\}|\s*<(.*)>|\s+(?:/|in)\s+(.+))"
)
_TIME_WITH_UNIT = re.compile(r"(t|(?i:time))[_/ ]((?i:m?s|min|h))")
_SUFFIX_START = re.compile(r"[_/,:. -]+(?:in_)?|(?<=[a-z])(?=[A-Z°%])")


def _plain(text: str) -> str:
    """Return the spelling without what makes no difference: "m·s⁻¹" gives "m/s"."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("−", "-").casefold()
    text = re.sub(r"[ _]per[ _]", "/", text).replace("**", "").replace("^", "")
    text = re.sub(r"[\s.·*]*([a-z]+)-(\d)", r"/\1\2", text)
    return re.sub(r"[\s.·⋅*-]|(?<=[a-z])1\b", "", text)


_SPELLINGS = [
    (spelling, unit.split()[0], quantity)
    for quantity, units in _QUANTITIES.items()
    for unit in units.split(",")
    for spelling in unit.split()
]
_STANDARD = {_plain(spelling): _plain(unit) for spelling, unit, _ in _SPELLINGS}
_QUANTITY = {_plain(unit): quantity for _, unit, quantity in _SPELLINGS}
_LETTERS = {spelling for spelling, _, _ in _SPELLINGS if len(spelling) == 1}


@lru_cache(maxsize=1024)
def standard(unit: str) -> str:
    """Return one spelling for all the spellings of a unit, in lower case."""
    plain = _plain(unit)
    return _STANDARD.get(plain, plain)


def quantity_of(unit: str) -> str | None:
    """Return what a unit measures, such as "speed", if it is a listed one."""
    return _QUANTITY.get(standard(unit))


def is_unit(text: str) -> bool:
    """Return whether the text is a listed unit, or a quotient of their powers such as W/m2."""
    if len(text) == 1:
        return text in _LETTERS  # "C" is a unit, but "c" is not
    parts = [part.rstrip("23") for part in _plain(text).split("/")]
    return quantity_of(text) is not None or (len(parts) > 1 and all(map(quantity_of, parts)))


def are_same(first: str, second: str) -> bool:
    """Return whether two spellings mean one unit. Case counts only between milli and mega."""
    prefixes = {unit[0] for unit in (first, second) if re.match("[mM][A-Z]", unit)}
    return standard(first) == standard(second) and len(prefixes) < 2


def split_marked(heading: str) -> tuple[str, str]:
    """Return the name and the unit of a heading such as "speed [rpm]". The unit may be empty."""
    match = _MARKED.fullmatch(heading) or _TIME_WITH_UNIT.fullmatch(heading)
    if match is None:
        return heading, ""
    return match[1], "".join(filter(None, match.groups()[1:])).strip()


def split_suffix(name: str) -> tuple[str, str]:
    """Return the stem and the unit of a name such as "speed_km_h", or the name and no unit.

    Such a suffix may be a mere subscript, as in "T_h", so callers need further evidence.
    """
    for gap in _SUFFIX_START.finditer(name):
        suffix = name[gap.end() :]
        for unit in (suffix, suffix.replace("_", "/")):
            if gap.start() and is_unit(unit):
                return name[: gap.start()], unit
    return name, ""
