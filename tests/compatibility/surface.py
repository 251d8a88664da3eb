"""Describe the public surface of whichever stochcal is imported, and compare two descriptions.

Run as a program, it prints the description as JSON.
"""

import dataclasses
import importlib
import inspect
import json
import re
import typing

MODULES = ("stochcal", "stochcal.client", "stochcal.simulate")
FURTHER_NAMES = {
    "stochcal.config": ["Settings"],
    "stochcal.errors": ["LostStateError"],
    "stochcal.flagging": ["find_interference"],
    "stochcal.report": ["DirtyImage", "dirty_image", "write_report"],
}
REQUIRED = "(required)"


def _parameters(function):
    """Each parameter's default, and whether it may be given by name and at which position."""
    described = {}
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            described["*" if parameter.kind is parameter.VAR_POSITIONAL else "**"] = {}
            continue
        default = re.sub(r"<function .*>", "(a function)", repr(parameter.default))
        described[parameter.name] = {
            "default": REQUIRED if parameter.default is parameter.empty else default
        }
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            described[parameter.name]["by name"] = True
        if parameter.kind is not parameter.KEYWORD_ONLY:
            described[parameter.name]["position"] = position
    return described


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


def _class(kind):
    if issubclass(kind, Exception):
        return {"bases": [base.__name__ for base in kind.__mro__]}
    if hasattr(kind, "model_fields"):
        return {
            "parameters": {
                name: {
                    "default": REQUIRED if field.is_required() else repr(field.default),
                    "choices": _choices(field.annotation),
                }
                for name, field in kind.model_fields.items()
            }
        }
    members = {name: value for name, value in inspect.getmembers(kind) if name[0] != "_"}
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    return {
        "parameters": _parameters(kind),
        "attributes": sorted({*members, *fields}),
        "methods": {
            name: {"parameters": _parameters(value)}
            for name, value in members.items()
            if inspect.isroutine(value)
        },
    }


def python_names():
    """Every public name, with its signature, fields and methods."""
    names = {module: importlib.import_module(module).__all__ for module in MODULES}
    described = {}
    for module, exported in (names | FURTHER_NAMES).items():
        for name in exported:
            value = getattr(importlib.import_module(module), name)
            if inspect.isclass(value):
                described[f"{module}.{name}"] = _class(value)
            else:
                described[f"{module}.{name}"] = (
                    {"parameters": _parameters(value)} if callable(value) else {}
                )
    return described


def _option(parameter):
    """Options made from a settings model state their default, choices and variable in the help."""
    text = getattr(parameter, "help", None) or ""

    def stated(label):
        found = re.search(rf"{label}: (.*?)\.(?= [A-Z]|$)", text)
        return found[1] if found else None

    required = parameter.required or "Required." in text
    variables = [parameter.envvar, stated("Environment")]
    return {
        "default": REQUIRED if required else stated("Default") or str(parameter.default),
        "choices": stated("One of").split(", ") if stated("One of") else [],
        "variables": [name for name in variables if name],
        "takes a value": not getattr(parameter, "is_flag", False),
    } | ({"repeats": True} if parameter.multiple or parameter.nargs == -1 else {})


def _commands(command, path):
    arguments = [param for param in command.params if param.param_type_name == "argument"]
    parameters = {f"argument {n}": _option(argument) for n, argument in enumerate(arguments, 1)}
    for param in command.params:
        if param not in arguments:
            parameters |= dict.fromkeys([*param.opts, *param.secondary_opts], _option(param))
    yield path, {"parameters": parameters}
    for name, child in getattr(command, "commands", {}).items():
        yield from _commands(child, f"{path} {name}")


def commands():
    """Every subcommand, with its arguments, flags and environment variables."""
    from stochcal_cli import usage
    from stochcal_cli.commands import COMMANDS

    described = {}
    for name in COMMANDS:
        app = importlib.import_module(f"stochcal_cli.commands.{name}").app
        described.update(_commands(usage.build(app), f"stochcal {name}"))
    return described


def breaks(released, current, place=()):
    """The ways in which a program written for `released` would fail on `current`.

    Additions break nothing, unless they are parameters that must be given.
    """
    where = " / ".join(place)
    if isinstance(released, list):
        return [f"{where}: {item} is gone" for item in released if item not in current]
    if not isinstance(released, dict):
        return [] if current == released else [f"{where}: was {released}, is {current}"]
    found = []
    for key, value in released.items():
        if key not in current:
            found.append(f"{where}: {key} is gone")
        elif not (key == "default" and value == REQUIRED):
            found += breaks(value, current[key], (*place, key))
    if place[-1:] == ("parameters",):
        added = {key: value for key, value in current.items() if key not in released}
        found += [
            f"{where}: {key} is new and required"
            for key, value in added.items()
            if value.get("default") == REQUIRED
        ]
    return found


def as_lines(described):
    """JSON with one line for each parameter, so that it reads well and stays small."""
    text = json.dumps(described, indent=1, ensure_ascii=False)
    text = re.sub(r"\[[^\[\]{}]*\]", lambda found: " ".join(found[0].split()), text)
    return re.sub(r"\{[^{}]*\}", lambda found: " ".join(found[0].split()), text) + "\n"


if __name__ == "__main__":
    print(as_lines({"python": python_names(), "commands": commands()}), end="")
