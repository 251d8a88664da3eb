"""The two files of pinned versions agree with pyproject.toml."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]


def versions(requirements, operator):
    """The version after `operator` in each requirement, or None, by package."""
    return {
        canonicalize_name(requirement.name): next(
            (Version(part.version) for part in requirement.specifier if part.operator == operator),
            None,
        )
        for requirement in map(Requirement, requirements)
    }


def pins(name):
    lines = (ROOT / name).read_text(encoding="utf-8").splitlines()
    return versions((line for line in lines if not line.startswith("#")), "==")


def test_the_oldest_pins_are_the_lower_bounds():
    bounds = versions(PROJECT["dependencies"] + EXTRAS["report"], ">=")
    assert pins("constraints-oldest.txt") == bounds


def test_every_requirement_has_a_recent_pin_that_meets_it():
    recent = pins("constraints.txt")
    for group in (PROJECT["dependencies"], *EXTRAS.values()):
        for requirement in map(Requirement, group):
            assert recent[canonicalize_name(requirement.name)] in requirement.specifier, requirement
