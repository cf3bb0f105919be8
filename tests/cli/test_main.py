import os
import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("setting", "name"),
    [
        ({"PYTHONIOENCODING": "cp1252"}, rb"\u0141\u0105ki"),
        ({"LC_ALL": "C", "PYTHONUTF8": "0"}, "Łąki".encode()),
    ],
)
def test_redirected_output_takes_any_letter(tmp_path, setting, name):
    rows = [f"{volume},{district}" for volume, district in enumerate(["Łąki", "Bory"] * 6, 100)]
    (tmp_path / "plots.csv").write_text("\n".join(["volume,district", *rows]), encoding="utf-8")
    arguments = [
        "estimate",
        "phases",
        tmp_path / "plots.csv",
        "--formula",
        "volume ~ 1",
        "--domain",
        "district",
    ]
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONIOENCODING"} | setting
    done = subprocess.run([sys.executable, "-m", "sylvest", *arguments], capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert name in done.stdout and b"105.50" in done.stdout
