"""The reference pages that are written from the code itself: the commands, the Python names and the settings."""

import dataclasses
import inspect
import re
import types
import typing
from pathlib import Path

import typer
from numpy.typing import ArrayLike
from pydantic import BaseModel
from pydantic_core import to_json

import ulfd
import ulfd_drivers
import ulfd_sim.cli
from ulfd.cli.main import command_tree
from ulfd.daemon.config import Config

DOCS = Path(__file__).resolve().parent.parent


def commands():
    """Each command's description and options, in the words of its `--help`."""
    parts = [
        "# Commands",
        "This page has the same text as each command's `--help`. The [public interface](../api.md#commands) gives the "
        "exit statuses and the fields of `--json`.",
    ]
    for program, group in (("ulfd", command_tree()), ("ulfd-sim", ulfd_sim.cli.app)):
        parts += _command_sections(program, typer.main.get_command(group))
    return "\n\n".join(parts)


def _command_sections(name, command):
    if hasattr(command, "commands"):
        return [part for word, each in command.commands.items() for part in _command_sections(f"{name} {word}", each)]
    context = command.context_class(command, info_name=name)
    records = filter(None, (parameter.get_help_record(context) for parameter in command.params))
    rows = [f"| <code>{_escaped(option)}</code> | {_escaped(text)} |" for option, text in records]
    usage = " ".join([name, *command.collect_usage_pieces(context)])
    table = "\n".join(["| argument | meaning |", "|---|---|", *rows])
    return [f"## {name}", f"```text\n{usage}\n```", inspect.cleandoc(command.help), table]


def _escaped(text):
    return text.replace("<", "&lt;").replace("|", "&#124;").replace("$", "&#36;")


def python_names():
    """The signature and docstring of each public name. A class's members are public if the manual promises them."""
    parts = [
        "# Python names",
        "This page has the signatures and docstrings that Python's `help` shows. The "
        "[public interface](../api.md#python) introduces these names, and also lists their data attributes.",
    ]
    for package, page in ((ulfd, "api.md"), (ulfd_drivers, "hardware.md")):
        promised = set(re.findall(r"`(\w+)[`(]", (DOCS / page).read_text("utf-8"))) - {"send" * (package is ulfd)}
        for name in package.__all__:
            if callable(thing := getattr(package, name)):
                parts += _described(f"## {package.__name__}.{name}", name, thing)
                members = vars(thing).items() if inspect.isclass(thing) else ()
                for key, member in members:
                    if key in promised and (inspect.isfunction(member) or isinstance(member, property)):
                        parts += _described(f"### {name}.{key}", key, member)
    return "\n\n".join(parts)


def _described(heading, name, thing):
    # Users receive dataclasses and errors, and do not make them.
    is_received = dataclasses.is_dataclass(thing) or (inspect.isclass(thing) and issubclass(thing, Exception))
    parts = [heading]
    if callable(thing) and not is_received:
        signature = re.sub(r"^\(self(, )?", "(", str(inspect.signature(thing)))
        signature = signature.replace(inspect.formatannotation(ArrayLike), "ArrayLike")
        signature = re.sub(r"(?<=: )'(.*?)'|(?<=-> )'(.*?)'", lambda quoted: quoted[1] or quoted[2], signature)
        parts.append(f"```python\n{name}{signature}\n```")
    for paragraph in (inspect.getdoc(thing) or "").split("\n\n"):
        is_table = re.match(r"\w+: ", paragraph)
        parts.append(f"```text\n{paragraph}\n```" if is_table else paragraph.replace("$", "&#36;"))
    return parts


def configuration_keys():
    """What each key of the daemon's configuration accepts, and its default."""
    parts = [
        "# Configuration keys",
        "This page gives the values that each key accepts, and its default in SI units, as the code defines them. "
        "[Configuration](../configuration.md) explains what the keys mean.",
    ]
    sections = {"The top level": Config}
    for name, field in Config.model_fields.items():
        if model := next(filter(_is_section, (field.annotation, *typing.get_args(field.annotation))), None):
            sections[name] = model
    for title, model in sections.items():
        rows = ["| key | accepts | default |", "|---|---|---|"]
        for name, field in model.model_fields.items():
            if name not in sections:
                default = "none; it is required"
                if not field.is_required():
                    default = f"`{to_json(field.get_default(call_default_factory=True)).decode()}`"
                rows.append(f"| `{name}` | {_accepted(field.annotation, field.metadata)} | {default} |")
        parts += [f"## {title}", "\n".join(rows)]
    return "\n\n".join(parts)


def _is_section(kind):
    return typing.get_origin(kind) is None and inspect.isclass(kind) and issubclass(kind, BaseModel)


def _accepted(kind, rules=()):
    """A type and its `rules` of validation, in words."""
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Annotated:
        return _accepted(inner[0], [each for rule in inner[1:] for each in getattr(rule, "metadata", [rule])])
    if origin in (typing.Union, types.UnionType):
        return " or ".join(_accepted(each, rules) for each in inner if each is not types.NoneType)
    if origin is typing.Literal:
        return " or ".join(f"`{each}`" for each in inner)
    if origin is tuple:
        return f"a list{f' of {len(inner)}' * (inner[-1] is not ...)}, each {_accepted(inner[0])}"
    names = {bool: "`true` or `false`", int: "a whole number", float: "a number", str: "a text", Path: "a path"}
    limits = {}
    for rule in rules:
        limits |= {limit: getattr(rule, key) for limit, key in (("low", "ge"), ("high", "le")) if hasattr(rule, key)}
        # The validators of `ulfd.units.between` keep their limits and their unit in a closure.
        if inspect.isfunction(check := getattr(rule, "func", None)):
            limits |= inspect.getclosurevars(check).nonlocals
    if "low" in limits and limits["low"] == limits.get("high"):
        return f"`{limits['low']}`"
    words = [names.get(kind, "a section")]
    words += [f"{word} {limits[limit]:g}" for word, limit in (("from", "low"), ("to", "high")) if limit in limits]
    return " ".join([*words, limits.get("unit", "")]).strip()


PAGES = {"commands": commands, "python": python_names, "keys": configuration_keys}
