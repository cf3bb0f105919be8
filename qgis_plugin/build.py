"""Build the zip that QGIS installs: python qgis_plugin/build.py [FOLDER]"""

import re
import sys
import zipfile
from pathlib import Path

PLUGIN = Path(__file__).resolve().parent / "sylvest_processing"
ROOT = PLUGIN.parents[1]


def build(folder: Path) -> Path:
    """The plugin takes the version of the package whose command it calls."""
    package = (ROOT / "src" / "sylvest" / "__init__.py").read_text(encoding="utf-8")
    (version,) = re.findall(r'^__version__ = "(.+)"', package, re.MULTILINE)
    metadata = (PLUGIN / "metadata.txt").read_text(encoding="utf-8")
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{PLUGIN.name}-{version}.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(f"{PLUGIN.name}/metadata.txt", f"{metadata}version={version}\n")
        for file in [*sorted(PLUGIN.glob("*.py")), ROOT / "LICENSE"]:
            archive.write(file, f"{PLUGIN.name}/{file.name}")
    return path


if __name__ == "__main__":
    print(build(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "dist"))
