"""Units that say of what."""

import re

_PER = re.compile(r"\s*/|\s+per\s|[\s·*]ha(?![a-z])")
_SUBSTANCE = re.compile(
    r"(\s+of)?(\s*CO[2₂](-?eq?)?|\s*C|\s*DM|\s+(?i:carbon|d\.?m\.?|dry (matter|mass|weight|biomass)|biomass|agb))$"
)


def unit_of_substance(unit: str, substance: str) -> str:
    """The unit of a mass, as one of "carbon" or "CO2e".

    >>> [unit_of_substance(each, "carbon") for each in ("Mg/ha", "t d.m. ha⁻¹", "kg per m²", "", "per year")]
    ['Mg C/ha', 't C ha⁻¹', 'kg C per m²', 'C/ha', 'C/ha/year']
    >>> unit_of_substance("tC/ha/year", "CO2e")
    't CO2e/ha/year'
    """
    unit = {"": "/ha", "per year": "/ha/year"}.get(unit, unit)
    cut = found.start() if (found := _PER.search(unit)) else len(unit)
    mass, symbol = _SUBSTANCE.sub("", unit[:cut]), "C" if substance == "carbon" else substance
    return f"{mass} {symbol}{unit[cut:]}".strip()


def plain_unit(unit: str) -> str:
    """One spelling of a mass per area, without what it is a mass of.

    >>> {plain_unit(each) for each in ("Mg/ha", "tC/ha", "tonnes per hectare", "Mg C ha-1", "t ha⁻¹")}
    {'t/ha'}
    """
    unit = re.sub(
        r"\s*(/|\bper\s)\s*(ha|hectare)\b|[\s·*.]ha\^?(-1|⁻¹)", "/ha", unit_of_substance(unit, "carbon")
    )
    return re.sub(r"^(Mg|tonnes?|metric tons?)\b", "t", re.sub(r"\s*\bC\b", "", unit, count=1))
