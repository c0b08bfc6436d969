"""How a number is written: its decimal mark, its currency or unit, and a bound such as "5+"."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

_CURRENCIES = "$\u20ac\u00a3\u00a5"
_ORNAMENT = re.compile(f"[{_CURRENCIES}%]")
#: The signs of an East Asian keyboard. Its digits need no help.
_FULL_WIDTH = str.maketrans("\uff0e\uff0c\uff0d\uff0b\uff05", ".,-+%")


def _number_pattern(point: str, separator: str) -> re.Pattern[str]:
    group = f"[{separator} '\u2019]"
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}}|(?=[{point}]\d)"
    return re.compile(rf"[-+]?(({whole})([{point}]\d*)?(e[-+]?\d+)?|inf(inity)?)")


#: For each decimal mark, the numbers that can be written with it, in lower case.
PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}

#: Usual units, each with its other spellings. Any other is a unit only if a whole column has it.
_SPELLINGS = (
    "mm millimetre millimeter, cm centimetre centimeter, m metre meter, km kilometre kilometer, "
    'in inch inches ", ft foot feet, mi mile, mg, g gram, kg kilo kilogram, \u03bcg ug mcg, lb pound, '
    "oz ounce, ml cc, dl, l litre liter, ms msec, s sec second, min minute, h hr hour, day d, week wk w, "
    "month mo mth, year y yr yo, mmhg, kpa, bpm, kcal, iu, \u00b0c c, \u00b0f f, \u00b0, kb, mb, gb, "
    "usd $, eur \u20ac, gbp \u00a3, jpy \u00a5, chf, cad, aud, inr"
)
_UNITS = {spelling: group.split()[0] for group in _SPELLINGS.split(", ") for spelling in group.split()}
#: With fewer distinct values, such as the doses of a trial's arms, amounts with a unit stay labels.
_FEWEST_AMOUNTS = 7
_QUANTITY = re.compile(
    r"((?P<above>>=?|\u2265|over |above |more than )|(?P<below><=?|\u2264|under |below |less than ))? ?"
    r"((?P<currency>usd|eur|gbp|jpy|chf|cad|aud|inr) ?)?"
    r"(?P<number>[-+]?[\d.,' \u2019]*\d)(?P<plus> ?\+)?"
    r"(?P<gap> ?)(?!(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b)"
    r'(?P<unit>"|\u00b0 ?[cf]?|/?[^\W\d_]+([ .][^\W\d_]+)??\.?(\^?[23])?(/[\w.^/ ]+?)?)??'
    r"( ?(or|and|&) ((?P<more>more|over|older|above|higher|up)|(?P<less>less|fewer|under|younger|below)))?"
)

#: Measurements that no one number stands for without a guess: 1:30 may be 90 seconds or 90 minutes.
_COMPOUND = re.compile(
    r"\d+ ?(['\u2019]|ft|feet|st|lbs?|h|hrs?|w|y|yrs?)( ?[\d.]+ ?([\"\u201d]|''|[a-z]{1,6})?)?"  # 5'11"
    r"|(\d\d[a-z]{3}\d{2,4}:)?\d{1,3}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?"  # 1:30, and SAS's 01jan2020:10:00:00
    r"|\d{2,3}/\d{2,3}( ?mmhg)?"  # A blood pressure
    r"|[\d.]+k"
)


def is_compound(text: str) -> bool:
    """Whether a text is a measurement in several parts, such as feet and inches, or one in thousands."""
    return _COMPOUND.fullmatch(bare(text)) is not None


def bare(text: str) -> str:
    """A number without its currency or percent sign, and with a plain minus."""
    text = _ORNAMENT.sub("", text.translate(_FULL_WIDTH)).replace("\u2212", "-").strip()
    return "-" + text[1:-1] if text[:1] + text[-1:] == "()" else text


def is_number(text: str) -> bool:
    """Whether a bare text is a number, with either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in PATTERNS.values())


def is_quantity(text: str) -> bool:
    """Whether a text could be a number, with or without a unit or a bound."""
    return is_number(bare(text)) or _QUANTITY.fullmatch(bare(text)) is not None


def value_of(text: str, mark: str) -> float:
    """The value of a bare number."""
    return float(re.sub(rf"[^\w{mark}+-]", "", text).replace(",", "."))


class Quantities(NamedTuple):
    """The distinct texts of a column, each by its key.

    Attributes:
        numbers: each text, as a bare number if it is one.
        units: the units that the column has, which should be one at most.
        bounds: the keys of those such as "5+" and "<0.1", which stand for everything beyond them.
        is_plain: whether no unit or bound was taken off.
    """

    numbers: dict[int, str]
    units: list[str]
    bounds: list[int]
    is_plain: bool


def quantities(texts: Mapping[int, str], must_be_numbers: bool, others: Sequence[float]) -> Quantities:
    """The numbers in a column's distinct texts, which are in lower case.

    Args:
        others: the column's distinct values that a typed file has as numbers.
    """
    numbers = {key: bare(text) for key, text in texts.items()}
    odd = [key for key, text in numbers.items() if not is_number(text)]
    found = {key: match for key in odd if (match := _QUANTITY.fullmatch(numbers[key]))}
    distinct = len(texts) + len(others)
    if 2 * (len(odd) - len(found)) >= distinct:
        return Quantities(numbers, [], [], is_plain=True)
    with_unit = {key: match for key, match in found.items() if match["unit"] or match["currency"]}
    is_enough = must_be_numbers or distinct >= _FEWEST_AMOUNTS
    units = _units(list(with_unit.values())) if is_enough else set()
    if not units:
        found = {key: match for key, match in found.items() if key not in with_unit}
    everything = "".join(texts.values())
    units |= {_UNITS[sign] for sign in _CURRENCIES if sign in everything}

    taken = numbers | {key: match["number"].strip() for key, match in found.items()}
    above = [key for key, match in found.items() if match["above"] or match["plus"] or match["more"]]
    below = [key for key, match in found.items() if match["below"] or match["less"]]
    bounds = above + below
    if bounds and not _are_ends(taken, others, above, below, fewest=0 if must_be_numbers else 2):
        taken |= {key: numbers[key] for key in bounds}
        bounds = []
    return Quantities(taken, sorted(units), bounds, is_plain=taken == numbers)


def _units(matches: list[re.Match[str]]) -> set[str]:
    """The units of these amounts; or none, if they are rather labels such as "12a"."""
    spelt = {(match["unit"] or match["currency"]).rstrip(".").removesuffix(" old") for match in matches}
    spelt = {unit.replace(" ", "") for unit in spelt}
    units = {
        _UNITS.get(unit) or _UNITS.get(unit.removesuffix("s")) or unit.removesuffix("s") for unit in spelt
    }
    is_spaced = all(match["gap"] for match in matches)
    # Letters such as "c" and "d" may well number classes or seats.
    are_letters = (
        len(spelt) > 1 and not is_spaced and all(len(unit) == 1 and unit.isascii() for unit in spelt)
    )
    are_known = all(unit in _UNITS or "/" in unit for unit in units)
    return units if (are_known and not are_letters) or (len(units) == 1 and is_spaced) else set()


def _are_ends(
    numbers: Mapping[int, str], others: Sequence[float], above: list[int], below: list[int], fewest: int
) -> bool:
    """Whether the bounds lie at the ends of ``fewest`` other values or more. Grades "1+" and "2+" do not."""
    readable = {key: text for key, text in numbers.items() if is_number(text)}
    mark = "." if all(map(PATTERNS["."].fullmatch, readable.values())) else ","
    values = {key: value_of(text, mark) for key, text in readable.items() if PATTERNS[mark].fullmatch(text)}
    if not values.keys() >= {*above, *below} or set(above) & set(below):
        return False
    highs = {values.pop(key) for key in above}
    lows = {values.pop(key) for key in below}
    inner = sorted([*values.values(), *others])
    if len(highs) > 1 or len(lows) > 1 or len(inner) < fewest:
        return False
    return all(low <= high for low, high in pairwise([*lows, *inner, *highs]))
