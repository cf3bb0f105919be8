"""Longitudes and latitudes in degrees, minutes and seconds, as people write them."""

import re

_MARKS = str.maketrans(
    dict.fromkeys("º˚⁰", "°")
    | dict.fromkeys("′’‘´`ʹʼ", "'")
    | dict.fromkeys("″”“ʺ¨", '"')
    | dict.fromkeys("−–", "-")
    | {",": ".", "Â": ""}
)
_NUMBER = r"[0-9]++(?:\.[0-9]++)?+"
_SIDE = "north|south|east|west|[nsewoøöv]"
_ANGLE = re.compile(
    rf"""(?P<before>{_SIDE})? [ ]? (?P<sign>[-+])? [ ]?
    (?P<degrees>{_NUMBER}) (?P<mark>[ ]?(?:°|deg|d|\*|o(?=[ ]?[0-9])))?
    (?: [ :-]? (?P<minutes>{_NUMBER}) (?:[ ]?(?:'|(?P<m>min|m)))?
      (?: [ :-]? (?P<seconds>{_NUMBER}) (?P<s>[ ]?(?:"|sec|(?(m)s|(?!))))? )?
    )? [ ]? (?P<after>{_SIDE})?""",
    re.VERBOSE | re.IGNORECASE,
)
_SIGNS = {"latitude": {"n": 1, "s": -1}, "longitude": {"e": 1, "ø": 1, "ö": 1, "w": -1, "v": -1}}
_LARGEST = {"latitude": 90, "longitude": 360}

ANGLE_MARK = re.compile(rf"(?i)[°º˚⁰′’':]|\dd ?\d|^({_SIDE}) ?\d|\d ?({_SIDE})$")
"""What tells an angle from a mistyped number."""


def parse_angle(text: str, axis: str) -> tuple[float, bool]:
    """Decimal degrees of "latitude" or "longitude", and whether the text says on which side of 0 they are.

    A ValueError has the rest of a sentence about the text.

    >>> parse_angle("45°30′36″S", "latitude"), parse_angle("7 15,6", "longitude")
    ((-45.51, True), (7.26, False))
    """
    text = " ".join(text.translate(_MARKS).replace("''", '"').split())
    # Surveyors put the mark before the decimals, as in 15".2
    found = _ANGLE.fullmatch(re.sub(r"(?<=[0-9])([°'\"])(\.[0-9]+)", r"\2\1", text))
    parts = [each for each in found.group("degrees", "minutes", "seconds") if each] if found else []
    if not found or any("." in each for each in parts[:-1]) or (found["before"] and found["after"]):
        raise ValueError(f"is no {axis} that can be read. Write it as 45°30'15.2\"N, 45°30.25'N or 45.5042")
    degrees, minutes, seconds = map(float, [*parts, "0", "0"][:3])
    # A receiver rounds 59.996 up to 60.00.
    if max(minutes, seconds) > 60 or (minutes == 60 and seconds):
        raise ValueError(
            "has more than 60 minutes or seconds. Correct it, or write decimal degrees with a point"
        )
    value = degrees + (minutes + seconds / 60) / 60
    if value > _LARGEST[axis] or len(parts[0].partition(".")[0]) > 3:
        raise ValueError(
            f"is too large for a {axis}. If degrees and minutes are run together, part them with a space"
        )
    side = _side(found, axis)
    if side and found["sign"] == ("-" if side > 0 else "+"):
        raise ValueError("has a sign and a letter that disagree. Keep one")
    return value * (side or (-1 if found["sign"] == "-" else 1)), bool(side or found["sign"])


def _side(found: re.Match[str], axis: str) -> int:
    """1 or -1 by the hemisphere's letter, or 0 without one."""
    letter = (found["before"] or found["after"] or "")[:1]
    may_be_south = (found["s"] or "").strip() == "S" and not (letter or found["sign"])
    may_be_seconds = found["after"] == "s" and found["seconds"] and not found["s"]
    if axis == "latitude" and (may_be_south or may_be_seconds):
        raise ValueError(
            'ends in an s that may mean seconds or south. Write the seconds as ", and add N or S'
        )
    if letter.lower() == "o":
        raise ValueError("has an O, which is east in German and west in French and Spanish. Write E or W")
    if letter and letter.lower() not in _SIGNS[axis]:
        raise ValueError(
            f"is no {axis}, by its letter. `x` is the longitude and `y` the latitude: exchange them"
        )
    return _SIGNS[axis].get(letter.lower(), 0)
