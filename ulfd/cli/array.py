"""`ulfd array`, and the options that name a helmet."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ulfd.cli.terminal import AsJson, new_app, print_json, print_table, printable
from ulfd.errors import InputError, name_some

if TYPE_CHECKING:
    from ulfd.sensors.array import SensorArray

app = new_app("Look at the description of a helmet.")

_ARRAY_HELP = "The helmet: neuromag306, ctf275, ctf151, an MEG recording, or a CSV or YAML file."
ArraySource = Annotated[str, typer.Option(metavar="NAME|FILE", help=_ARRAY_HELP)]
Exclude = Annotated[list[str] | None, typer.Option(metavar="NAME,...", help="Leave out these channels.")]
CoilTypes = Annotated[
    list[str] | None,
    typer.Option(metavar="OLD=NEW", help="Correct a coil type that a recording states wrongly, as in 3022=3024."),
]


def array_from_options(source: str, exclude: list[str] | None, coil_types: list[str] | None) -> "SensorArray":
    """Load the helmet that the options --array, --exclude and --coil-type describe."""
    from ulfd.formats.helmets.load import load_array

    try:
        relabel = {int(old): int(new) for old, new in (pair.split("=") for pair in coil_types or [])}
    except ValueError:
        raise InputError("--coil-type takes two FIF coil types, as in 3022=3024.") from None
    return load_array(source, [name.strip() for names in exclude or [] for name in names.split(",")], relabel)


@app.command()
def show(
    array: Annotated[str, typer.Argument(metavar="NAME|FILE", help=_ARRAY_HELP)],
    out: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Also draw the coils.")] = None,
    exclude: Exclude = None,
    coil_type: CoilTypes = None,
    as_json: AsJson = False,
) -> None:
    """List a helmet's channels, and draw it."""
    from ulfd.formats.results.array_json import array_document

    if out and out.suffix.lower() != ".png":
        raise InputError(f"{out} is not a PNG file name. End it in .png.")
    helmet = array_from_options(array, exclude, coil_type)
    helmet.warn_of_idle_exclusions()
    if out:
        from ulfd.formats.report import figures

        figures.save_png(figures.helmet_views(helmet), out)
    if as_json:
        print_json(array_document(helmet))
        return
    rows = (
        [s.name, " ".join(f"{x * 1e3:z7.2f}" for x in s.position), " ".join(f"{x:z6.3f}" for x in s.normal), s.coil]
        for s in helmet.sensors
    )
    print_table(["channel", "position (mm)", "normal", "coil"], rows)
    print(f"\n{len(helmet)} channels, fingerprint {helmet.fingerprint()}")
    for group in helmet.coil_groups:
        print(printable(f"  {len(group)} × {helmet.sensors[group[0]].coil}"))
    if helmet.ignored:
        print(printable(f"Not used (bad, excluded, reference or not MEG): {name_some(helmet.ignored)}"))
    print(f"Drawn in {out}" if out else "Add --out FILE.png to draw it.")
