import numpy as np
import pandas as pd
import pytest

from sylvest.errors import InputError
from sylvest.io.plots import read_plots
from sylvest.io.sheets.degrees import parse_angle

MARKS = [
    ("°", "'", '"'),
    ("º", "′", "″"),
    ("˚ ", "’ ", "”"),
    ("°", "´", "´´"),
    ("°", "'", "''"),
    (" ", " ", ""),
]
MARKS += [
    (":", ":", ""),
    ("d", "m", "s"),
    (" deg ", "' ", '"'),
    ("-", "-", ""),
    ("Â°", "'", ""),
    ("o", "'", '"'),
]


def spelled(random, axis):
    """An angle as someone might write it, and its value from whole hundredths of its last part."""
    count, is_negative = random.integers(1, 4), random.random() < 0.5
    parts = [
        random.choice([0, random.integers(90 if axis == "latitude" else 180)]),
        *random.integers(60, size=2),
    ]
    parts, hundredths = parts[:count], random.integers(100)
    value = sum(each / 60**at for at, each in enumerate(parts)) + hundredths / 100 / 60 ** (count - 1)
    numbers = [f"{each:0{random.integers(1, 3)}}" for each in parts]
    numbers[-1] += f"{random.choice(['.', ','])}{hundredths:02}"
    marks = MARKS[random.integers(len(MARKS))]
    text = "".join(map("".join, zip(numbers, marks, strict=False))).rstrip(" :-o")
    letter = {"latitude": "NS", "longitude": "EW"}[axis][int(is_negative)]
    sign = random.choice(["-", "−"]) * is_negative
    forms = [letter + text, f"{letter} {text}", f"{text}\u00a0{letter}", text + letter, sign + text]
    return random.choice(forms), -value if is_negative else value


@pytest.mark.parametrize("axis", ["latitude", "longitude"])
def test_any_spelling_gives_its_value(axis):
    random = np.random.default_rng(1)
    for text, value in (spelled(random, axis) for _ in range(2000)):
        assert parse_angle(text, axis)[0] == pytest.approx(value, abs=1e-12), text


def test_any_text_is_refused_or_lies_on_the_globe():
    random, read = np.random.default_rng(2), 0
    for _ in range(5000):
        text = "".join(random.choice(list("0123456789" * 2 + "°'\"., -:NSsdm"), random.integers(1, 9)))
        try:
            value, _ = parse_angle(text, "latitude")
        except ValueError as error:
            assert "convert" not in str(error), text
        else:
            read += 1
            assert abs(value) <= 90, text
            assert value <= 0 or not (text.startswith("-") or "S" in text), text
    assert read > 200


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("45°30'36\".0 N", 45.51),
        ("-45°30' S", -45.5),
        ("45°29'60.00\"", 45.5),
        ("45.5 south", -45.5),
        ("-0°30'", -0.5),
    ],
)
def test_rarer_spellings(text, value):
    assert parse_angle(text, "latitude")[0] == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "axis", "said"),
    [
        ("7°15' O", "longitude", "east in German"),
        ("45D30M10S", "latitude", "seconds or south"),
        ("45°30'10s", "latitude", "seconds or south"),
        ("-45°30' N", "latitude", "disagree"),
        ("45°75'", "latitude", "more than 60"),
        ("45 301", "latitude", "more than 60"),
        ("0030.5N", "latitude", "run together"),
        ("95°", "latitude", "too large"),
        ("45°30' E", "latitude", "exchange them"),
        ("45.30.15", "latitude", "Write it as"),
        ("45.5°30'", "latitude", "Write it as"),
        ("N45°30'S", "latitude", "Write it as"),
        ('45°15"', "latitude", "Write it as"),
    ],
)
def test_doubtful_spellings_say_why(text, axis, said):
    with pytest.raises(ValueError, match=said):
        parse_angle(text, axis)


@pytest.mark.parametrize("header", ["plot;lon;lat", "plot;X;Y", "plot;Long (DMS);Lat (DMS)"])
def test_plots_in_degrees_need_no_crs(tmp_path, header):
    rows = ["a;73°30'36,0\"W;45°15'00,0\"N", "b;W 73 45,6;N 45 30", "c;-73,125;45,750"]
    (tmp_path / "plots.csv").write_text("\n".join([header, *rows]), encoding="cp1252")
    plots = read_plots(tmp_path / "plots.csv", assume_crs=32618)
    assert plots.crs == 4326
    np.testing.assert_allclose(plots.get_coordinates(), [[-73.51, 45.25], [-73.76, 45.5], [-73.125, 45.75]])


@pytest.mark.parametrize(
    ("x", "said"),
    [
        (["73°30'W", "73°31'"], r"row 2 \(plot 'b'\), names no hemisphere"),
        (["73°30'W", None], "have no coordinates"),
        (["600100", "600200 E"], "is not a number"),
    ],
)
def test_a_doubtful_row_is_named(x, said):
    with pytest.raises(InputError, match=said):
        read_plots(pd.DataFrame({"plot": ["a", "b"], "x": x, "y": [45.1, 45.2]}))
