"""Loading a helmet from wherever the user has it."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from ulfd.errors import InputError
from ulfd.formats.helmets.recording import read_array_recording, warn_of_assumed_size
from ulfd.sensors.array import SensorArray, channel_key
from ulfd.sensors.helmets import BUILT_IN, built_in_helmet


def load_array(
    source: str, exclude: Iterable[str] = (), coil_types: Mapping[int, int] | None = None, folder: Path = Path()
) -> SensorArray:
    """Load a built-in helmet by its name, or an array from a table, a YAML file or an MEG recording.

    source:      the name or the file's path. A relative path starts at `folder`
    exclude:     the names of channels to leave out
    coil_types:  for a recording, the true coil type for each that the file states wrongly
    """
    path = folder / Path(source).expanduser()
    exclude = tuple(exclude)
    excluded = set(map(channel_key, exclude))
    is_typed = path.suffix.lower() in (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods", ".yaml", ".yml")
    if coil_types and (is_typed or source.lower() in BUILT_IN):
        raise InputError(
            f"coil types can be overridden only in a recording, and {source} is not one. Leave out --coil-type or "
            "array.coil_types."
        )
    if source.lower() in BUILT_IN:
        array = built_in_helmet(source.lower())
        warn_of_assumed_size(array.name, len(array) * array.name.startswith("ctf"))
    elif not path.exists():
        raise InputError(f"the array {source!r} is neither a file nor one of: {', '.join(BUILT_IN)}.")
    elif path.suffix.lower() in (".yaml", ".yml"):
        from ulfd.formats.helmets.yaml_file import read_array_yaml

        array = read_array_yaml(path, excluded)
    elif is_typed:
        from ulfd.formats.helmets.table import read_array_table

        array = read_array_table(path, excluded)
    else:
        array = read_array_recording(path, coil_types or {}, excluded)
    return array.without(exclude)
