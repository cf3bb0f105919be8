"""`sylvest trees`: plot values from tree lists."""

import re
from pathlib import Path
from typing import Annotated, Any

from sylvest.cli.options import argument, flag, option, split_names
from sylvest.cli.printing import print_table, write_table
from sylvest.errors import InputError

_SHOWN = 10


def trees(
    files: Annotated[list[str], argument("One tree list, or one for each plot.", "TREES...")],
    plots: Annotated[str, option("A table or layer of the plots.", "FILE")],
    equation: Annotated[
        list[str] | None,
        option(
            "A built-in name, a file or an expression, for agb. Repeat it as COLUMN=... for more.", "NAME"
        ),
    ] = None,
    radius: Annotated[
        str | None, option("Metres, a column of the plots, or DBH=METRES,... for circles.")
    ] = None,
    area: Annotated[str | None, option("In place of --radius: hectares, or a column of the plots.")] = None,
    baf: Annotated[str | None, option("In place of --radius: an angle count's factor, or a column.")] = None,
    id: Annotated[str | None, option("The trees' column of plot ids.")] = None,
    species: Annotated[str, option("The column of species.")] = "species",
    genus: Annotated[str, option("The column of genera, if they stand apart.")] = "genus",
    dbh: Annotated[str, option("The column of diameters.")] = "dbh",
    height: Annotated[str, option("The column of heights.")] = "height",
    wood_density: Annotated[str, option("The column of wood densities.")] = "wood_density",
    units: Annotated[str | None, option("us for inches and feet, or as in dbh=mm,height=dm.")] = None,
    keep: Annotated[str | None, option("A condition, such as \"status == 'live'\".")] = None,
    distance: Annotated[
        str | None, option("An expression for the horizontal distance to the centre.")
    ] = None,
    species_names: Annotated[
        str | None, option("A table of your codes and their Latin names.", "FILE")
    ] = None,
    sample_trees: Annotated[str | None, option("Fit the height curve to these trees.", "FILE")] = None,
    weighted: Annotated[bool, flag("--weighted", "Weight the height curve's trees by their volume.")] = False,
    plain_curve: Annotated[
        bool, flag("--plain-curve", "One height curve for all species and plots.")
    ] = False,
    by: Annotated[str | None, option("Also sum by this column, such as species.")] = None,
    classes: Annotated[str | None, option("Also sum by classes of dbh, such as 10,20,40.")] = None,
    error: Annotated[float | None, option("The relative standard error of agb's equation, as 0.05.")] = None,
    out: Annotated[Path | None, option("Write the plots to this CSV file.")] = None,
) -> None:
    """Biomass, stems, basal area, diameters and heights of plots, from their trees."""
    from sylvest.models.allometry.files import tree_files
    from sylvest.models.allometry.options import names_table
    from sylvest.models.allometry.plots import as_table, sum_trees, usual_values

    given = dict(_named(each) for each in equation or ())
    if len(given) < len(equation or ()) or (error is not None and "agb" not in given):
        raise InputError(
            "Give one --equation for agb, and any others as COLUMN=NAME, each with its own column."
        )
    parts: dict[str, Any] = {"by": by, "classes": split_names(classes)}
    wanted = {name: {"equation": each, **parts} for name, each in given.items()}
    for name, each in usual_values(None).items():
        wanted.setdefault(name, each | (parts if name in ("stems", "basal_area") else {}))
    wanted.get("agb", {})["error"] = error
    found = sum_trees(
        files[0] if len(files) == 1 else files,
        plots,
        equations=wanted,
        is_usual=True,
        height_curve={"file": sample_trees, "weighted": weighted, "effects": not plain_curve},
        radius=_setting(radius),
        area=_setting(area),
        baf=_setting(baf),
        units=_setting(units),
        id=id,
        species=species,
        genus=genus,
        dbh=dbh,
        height=height,
        wood_density=wood_density,
        keep=keep,
        distance=distance,
        species_names=species_names,
    )
    table = as_table(found, is_usual=True)
    write_table(
        table,
        out,
        [*tree_files(files), plots, species_names, sample_trees, *filter(names_table, given.values())],
    )
    shown = [table.columns[0], *(name for name in (*wanted, "agb_se") if name in table)]
    print_table(table[list(dict.fromkeys(shown))].head(_SHOWN if out else len(table)))
    print(
        f"\n{found.record['counted']:,} of {found.record['listed']:,} trees count, in {len(table):,} plots."
    )
    for name, record in found.record["equations"].items():
        about = ", ".join(filter(None, [record["source"], record.get("unit")])) or "your own equation"
        print(f"{name}: {about}. The equation's error is {record['error']}.")
        if errors := record.get("se_of_plot_mean"):
            said = ", ".join(f"{key.replace('_', ' ')} {se:.3g}" for key, se in errors.items())
            print(
                f"  The plots' mean is {table[name].mean():.5g}. Its errors, other than of sampling: {said}."
            )
    if out:
        print(f"Wrote {out}.")


def _named(equation: str) -> tuple[str, str]:
    found = re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", equation, re.DOTALL)
    return (found[1], found[2].strip()) if found else ("agb", equation)


def _setting(text: str | None) -> Any:
    """A number, a name, or pairs such as 5=5.64,20=12.62."""
    if text and "=" in text:
        return {
            key.strip(): value.strip() for key, _, value in (each.partition("=") for each in text.split(","))
        }
    return float(text) if text and re.fullmatch(r"-?[0-9]+\.?[0-9]*|\.[0-9]+", text) else text
