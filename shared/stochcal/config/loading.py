"""Settings from mappings and TOML files, with errors that say where a value came from."""

import json
import re
import types
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

from pydantic import BaseModel, ValidationError

from stochcal.errors import SettingsError

Model = TypeVar("Model", bound=BaseModel)

FORMAT_VERSION = 1
MAX_LINES = 10_000

_STRING = r""""(?:[^"\\]|\\.)*"|'[^']*'"""
_KEY = re.compile(r"""\s*\[*\s*["']?([\w-]+)["']?\s*[=.\]:]""")


class RawValue(NamedTuple):
    """A value not yet checked, and where the user wrote it ("" for the command line)."""

    value: Any
    source: str


class Kind(NamedTuple):
    """What a field holds: the type of one item, whether it has many, and its choices if any."""

    item: Any
    many: bool = False
    choices: tuple[Any, ...] = ()

    @classmethod
    def of(cls, annotation: Any) -> "Kind":
        origin, parts = get_origin(annotation), get_args(annotation)
        if origin is Literal:
            return cls(type(parts[0]), choices=parts)
        if origin in (Annotated, Union, types.UnionType):
            return cls.of(next(part for part in parts if part is not type(None)))
        if origin in (tuple, list, set, frozenset):
            return cls.of(parts[0])._replace(many=True)
        return cls(annotation)


def option_name(field: str) -> str:
    """The option that sets a field."""
    return "--" + field.replace("_", "-")


def unknown_name(noun: str, name: str, names: Iterable[str]) -> str:
    """A message for a mistyped name, with the nearest real one and a list of them all."""
    import difflib

    real = sorted(names)
    close = difflib.get_close_matches(name.lower().replace("_", "-"), real, n=1, cutoff=0.7)
    guess = f" Did you mean {close[0]}?" if close else ""
    return f"There is no {noun} {name!r}.{guess}\nThe {noun}s are: {', '.join(real)}."


def _fold(name: str) -> str:
    return name.strip().lower().replace("-", "_").lstrip("_")


def _at(source: str, message: str) -> str:
    return f"{source}: {message}" if source else message


def _item(value: Any, kind: Kind, where: str) -> Any:
    """Forgive a value's spelling, and refuse what pydantic would silently misread."""
    if isinstance(value, bool) and kind.item is not bool:
        raise SettingsError(f"{where} takes a value, not {str(value).lower()}.")
    if kind.choices:
        return next((c for c in kind.choices if _fold(str(c)) == _fold(str(value))), value)
    if kind.item is str and isinstance(value, int | float):
        return str(value)
    if kind.item is Path and isinstance(value, str):
        if not value.strip() or "\0" in value:
            raise SettingsError(f"{where} is {value!r}. Give a path, or leave it out.")
        return Path.home() / value[2:] if value.startswith("~/") else value
    return value


def _tidy(model: type[BaseModel], name: str, given: RawValue) -> Any:
    if name not in model.model_fields:
        real = [option_name(field)[2:] for field in model.model_fields]
        raise SettingsError(_at(given.source, unknown_name("option", name, real)))
    field = model.model_fields[name]
    kind = Kind.of(field.annotation)
    where = _at(given.source, option_name(name))
    if given.value == "" and field.default != "":  # As an unset shell variable leaves it.
        raise SettingsError(f"{where} is empty. Give it a value, or leave it out.")
    if given.value is None or not kind.many:
        return None if given.value is None else _item(given.value, kind, where)
    if kind.item is Path and isinstance(given.value, set) and len(given.value) > 1:
        raise SettingsError(f"{where} is a set, which has no order. Give a list.")
    items = given.value if isinstance(given.value, list | tuple | set) else [given.value]
    return [_item(item, kind, where) for item in items]


def _complaint(problem: Mapping[str, Any], given: Mapping[str, RawValue]) -> str:
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should", 1)
    if not problem["loc"]:
        return str(reason)
    name = str(problem["loc"][0])
    if problem["type"] == "missing" and name not in given:
        return f"{option_name(name)} is required."
    if problem["type"] == "path_type":
        reason = "it should be a path"
    message = f"{option_name(name)} is {problem['input']!r:.200}: {reason.rstrip('.')}."
    return _at(given[name].source if name in given else "", message)


def combine(model: type[Model], given: Mapping[str, RawValue]) -> Model:
    """Validate values, by field name, that may come from several sources."""
    try:
        return model.model_validate({name: _tidy(model, name, given[name]) for name in given})
    except ValidationError as error:
        lines = dict.fromkeys(_complaint(problem, given) for problem in error.errors())
        raise SettingsError("\n".join(lines)) from None


def _add(given: dict[str, RawValue], key: str, value: RawValue) -> None:
    if _fold(key) in given:
        raise SettingsError(_at(value.source, f"{key} is given twice. Keep one of them."))
    given[_fold(key)] = value


def validate(model: type[Model], mapping: Mapping[str, Any], source: str = "") -> Model:
    """Make a `model` from a mapping with keys in any letter case, or raise `SettingsError`."""
    given: dict[str, RawValue] = {}
    for key, value in mapping.items():
        _add(given, str(key), RawValue(value, source))
    return combine(model, given)


def _repair(line: str) -> str:
    """Mend a line that TOML refused: True or FALSE, a trailing comma, an unusual space."""

    def mend(match: re.Match[str]) -> str:
        return match["kept"] or (match["switch"] or "").lower() or (match["space"] and " ") or ""

    kept = rf"(?P<kept>{_STRING}|#.*)|(?P<switch>\b(?i:true|false)\b)"
    return re.sub(rf"{kept}|(?P<space>[^\S \t])|,[,\s]*(?=#|$)", mend, line)


def _decode(lines: list[str], path: Path) -> dict[str, Any]:
    import tomllib

    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except (ValueError, RecursionError) as error:
            found = re.search(r"at line (\d+)", str(error))
            index = int(found[1]) - 1 if found else len(lines) - 1
            if (mended := _repair(lines[index])) != lines[index]:
                lines[index] = mended
                continue
            reason = re.sub(r" \(at .*", "", str(error))
            if "overwrite a value" in reason:
                reason = "This option is given twice"
            raise SettingsError(
                f"{path}, line {index + 1}: cannot read {lines[index].strip()!r:.200}. {reason}. "
                'Write one option a line, as name = 1.5, name = "text" or name = ["a", "b"].'
            ) from None


def _beside(folder: Path, value: Any) -> Any:
    if isinstance(value, list):
        return [_beside(folder, item) for item in value]
    relative = isinstance(value, str) and value.strip() and not value.startswith("~/")
    return str(folder / value) if relative else value


def parse(text: str, path: Path, model: type[BaseModel]) -> dict[str, RawValue]:
    """The values in TOML text, by field name. Relative paths start at the folder of `path`."""
    lines = re.split(r"\r\n|\r|\n", text.rstrip())
    if len(lines) > MAX_LINES:
        raise SettingsError(f"{path} has over {MAX_LINES} lines, too many for a file of options.")
    document = _decode(lines, path)
    numbers = {m[1]: n for n, line in enumerate(lines, 1) if (m := _KEY.match(line))}
    given: dict[str, RawValue] = {}
    for key, value in document.items():
        source = f"{path}, line {numbers[key]}" if key in numbers else str(path)
        field = model.model_fields.get(_fold(key))
        if field and Kind.of(field.annotation).item is Path:
            value = _beside(path.parent, value)
        _add(given, key, RawValue(value, source))

    stamp = given.pop("version", None)
    if stamp and str(stamp.value).removesuffix(".0") != str(FORMAT_VERSION):
        raise SettingsError(
            f"{stamp.source}: the version is {stamp.value!r}, but this stochcal reads version "
            f"{FORMAT_VERSION}. A file from a newer stochcal needs that stochcal."
        )
    for name, (value, source) in given.items():
        if isinstance(value, dict) and name not in model.model_fields:
            raise SettingsError(f"{source}: options are not in sections. Remove [{name}].")
    return given


def load(path: Path, model: type[BaseModel]) -> dict[str, RawValue]:
    """The values in a TOML file, by field name, not yet validated."""
    from stochcal.util.textfile import read_text

    return parse(read_text(path, SettingsError), path, model)


def _toml(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, list | tuple | set | frozenset):
        return f"[{', '.join(map(_toml, value))}]"
    text = str(value.absolute() if isinstance(value, Path) else value)
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def to_toml(instance: BaseModel) -> str:
    """Every setting that has a value, as stamped TOML. Paths are absolute, so it can move."""
    lines = [f"version = {FORMAT_VERSION}"]
    lines += [f"{option_name(k)[2:]} = {_toml(v)}" for k, v in instance if v is not None]
    return "\n".join(lines) + "\n"
