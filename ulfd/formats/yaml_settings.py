"""Reading settings from hand-written YAML into pydantic models, with errors that name the key and the remedy."""

import difflib
import re
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from ulfd.errors import InputError, first_line
from ulfd.formats.text import read_typed_text, require_readable
from ulfd.limits import MAX_YAML_NODES, NAME_PATTERN, PRINTABLE_PATTERN

Model = TypeVar("Model", bound=BaseModel)

# What each pattern asks for, since a regular expression tells a user nothing.
_RULES = {
    PRINTABLE_PATTERN: "it may not hold line breaks, tabs or other control characters. Type it on one line",
    NAME_PATTERN: "a name has at most 64 letters, digits, spaces and signs _ . + -, with a letter or a digit first",
}


class Settings(BaseModel):
    """The base of every section of settings. It is immutable, and refuses unknown keys, infinities and NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_means_default(cls, document: Any) -> Any:
        """Give an empty section or list its default, as when every line under a key has been commented out."""
        if not isinstance(document, dict):
            return document
        # A script may give NumPy's numbers, which cannot be compared with an empty list.
        empty = {
            key for key, value in document.items() if value is None or (isinstance(value, list | dict) and not value)
        }
        return {key: value for key, value in document.items() if not (key in empty and cls._may_be_empty(key))}

    @classmethod
    def _may_be_empty(cls, key: object) -> bool:
        field = cls.model_fields.get(str(key))
        return bool(field and isinstance(field.get_default(call_default_factory=True), BaseModel | tuple | list | dict))


class _Loader(yaml.SafeLoader):
    """A YAML loader that leaves scalars as text, refuses repeated keys, and limits the document's size.

    The model converts the text, because YAML itself would read the channel 0113 as the octal 75, and 50e-6 as a word.
    """

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._count = 0
        self._sizes: dict[yaml.Node | None, int] = {}

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        """Count the nodes. An alias counts as all that it stands for, since a few aliases can stand for billions."""
        before, is_alias, line = self._count, self.check_event(yaml.AliasEvent), self.peek_event().start_mark.line + 1
        node = super().compose_node(parent, index)
        # An alias within its own anchor has no size yet, and no end.
        self._count += self._sizes.get(node, MAX_YAML_NODES) if is_alias else 1
        if self._count > MAX_YAML_NODES:
            raise InputError(
                f"line {line}: with its aliases written out, it has over {MAX_YAML_NODES} values. Use fewer."
            )
        self._sizes.setdefault(node, self._count - before)
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        if not isinstance(node, yaml.MappingNode):
            return super().construct_mapping(node, deep)
        seen: dict[str, int] = {}
        for key, _ in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"line {line}: a key must be a word, not a list or a section.")
            if str(key.value) in seen:
                raise InputError(
                    f"line {line}: the key {key.value!r} already stands on line {seen[key.value]}. Keep one."
                )
            seen[str(key.value)] = line
        return super().construct_mapping(node, deep)


class Literally(str):
    """Text that stood without quotes, and that JSON would read as a number, or as true or false."""


_LITERAL = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d+)?([eE][-+]?\d+)?|true|false", re.ASCII)


def _text(loader: _Loader, node: yaml.ScalarNode) -> str:
    text = require_readable(loader.construct_scalar(node), f"line {node.start_mark.line + 1}")
    return Literally(text) if node.style is None and _LITERAL.fullmatch(text) else text


for _tag in ("str", "int", "float", "bool", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _text)


def parse_yaml(text: str, source: object) -> Any:
    """Parse YAML into dictionaries, lists and strings. Errors name the `source` and the line."""
    try:
        return yaml.load(text, _Loader)
    except InputError as error:
        raise InputError(f"{source}, {error}") from None
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = f", line {mark.line + 1}" if mark else ""
        remedy = "Indent with spaces, not tabs" if "\\t" in str(error.problem) else "Check the indentation and quotes"
        raise InputError(f"{source}{line}: this is not valid YAML ({error.problem}). {remedy}.") from None
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError) as error:
        raise InputError(f"{source} is not valid YAML: {first_line(error)}.") from None


def load_settings(path: Path, model: type[Model]) -> Model:
    """Read a YAML file as an instance of `model`. An empty file gives the defaults."""
    document = parse_yaml(read_typed_text(path), path)
    return validate(model, {} if document is None else document, path)


def validate(model: type[Model], document: object, source: object) -> Model:
    """Convert a parsed `document` to `model`, or raise an `InputError` that lists its problems under `source`."""
    try:
        return model.model_validate(document)
    except ValidationError as error:
        problems = [_explain(model, problem) for problem in error.errors()[:8]]
        raise InputError(f"{source}: " + ("\n  " if len(problems) > 1 else "") + "\n  ".join(problems)) from None


def _explain(model: type[BaseModel], problem: Any) -> str:
    """One of pydantic's errors as a sentence that names the key."""
    location, kind = problem["loc"], problem["type"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    if kind == "extra_forbidden":
        accepted = _keys_at(model, location[:-1])
        close = difflib.get_close_matches(str(location[-1]).lower(), accepted, 1)
        guess = f" Did you mean {close[0]}?" if close else ""
        return f"{key} is not a known key.{guess} Accepted here: {', '.join(accepted)}."
    if kind == "missing":
        return f"{key} is missing. Add it."
    if kind == "model_type":
        return (
            f"{key or 'the file'} must hold `key: value` lines. Accepted keys: {', '.join(_keys_at(model, location))}."
        )
    if kind == "value_error":
        return f"{key}{': ' if key else ''}{str(problem['ctx']['error']).rstrip('.')}."
    if kind in ("tuple_type", "list_type"):
        return f"{key} is {str(problem['input'])[:60]!r}, but it should be a list in brackets, as in [a, b, c]."
    if kind == "string_pattern_mismatch":
        rule = _RULES.get(problem["ctx"]["pattern"], "it has a character that is not allowed here")
        return f"{key.removesuffix('.[key]')} is {str(problem['input'])[:60]!r}, but {rule}."
    wanted = problem["msg"].replace("Input should", "it should")
    return f"{key} is {str(problem['input'])[:60]!r}, but {wanted[0].lower()}{wanted[1:]}."


def _keys_at(model: type[BaseModel], location: tuple[Any, ...]) -> list[str]:
    """The keys that are accepted in the section at `location`."""
    for part in location:
        if part in model.model_fields:
            model = _model_within(model.model_fields[part].annotation) or model
    return list(model.model_fields)


def _model_within(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_within, get_args(annotation))), None)
