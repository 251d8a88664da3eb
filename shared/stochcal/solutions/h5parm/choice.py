"""Choosing the solset of an H5parm, and the soltabs that make up each term."""

from collections.abc import Sequence
from typing import Any

from stochcal.errors import SolutionsError
from stochcal.solutions.h5parm.soltab import Soltab, text
from stochcal.solutions.inputs import read_json
from stochcal.terms.types import TYPES, stored_as

_KINDS = {
    **{soltab: soltab for kind in TYPES.values() for soltab in kind.soltabs},
    **dict.fromkeys(("scalaramplitude", "commonscalaramplitude"), "amplitude"),
    **dict.fromkeys(("scalarphase", "commonscalarphase"), "phase"),
    **dict.fromkeys(("rotationangle", "commonrotationangle"), "rotation"),
    "delay": "clock",
}
_FIT_ERROR = "error"  # DP3 stores the misfit of a TEC beside it.
_DP3_ORDER = ("amplitude", "phase", "tec", "clock", "rotation", "rotationmeasure")
_PAIR = {"amplitude", "phase"}


def soltab_types(solset: Any) -> dict[str, str]:
    """The type of each soltab of a solset, by name."""
    return {
        name: text(node.attrs.get("TITLE")) or name.rstrip("0123456789")
        for name, node in solset.items()
        if hasattr(node, "keys") and "val" in node
    }


def solset_names(file: Any) -> list[str]:
    """The groups of a file that hold soltabs."""
    return [name for name, node in file.items() if hasattr(node, "keys") and soltab_types(node)]


def choose_solset(file: Any, wanted: str | None) -> Any:
    """The solset named, or the only one."""
    names = solset_names(file)
    if not names:
        raise SolutionsError("it holds no solution tables. Is it an H5parm?")
    if wanted is None and len(names) == 1:
        return file[names[0]]
    if wanted not in names:
        problem = "it has several solsets" if wanted is None else f"it has no solset {wanted!r}"
        raise SolutionsError(
            f"{problem}. Choose one of {', '.join(names)}; `stochcal convert --solset` copies "
            "it to a file of its own."
        )
    return file[wanted]


def choose_terms(solset: Any, wanted: Sequence[str] | None) -> list[tuple[str, list[Soltab]]]:
    """Each term's name and soltabs, the term nearest the receiver first.

    They are the soltabs `wanted`, or else all of them if it is clear how they belong together.
    """
    types = soltab_types(solset)
    usable = {name: kind for name, kind in types.items() if kind != _FIT_ERROR} or types
    offer = ", ".join(f"{name} ({kind})" for name, kind in usable.items())
    remedy = (
        f"Choose among {offer}, with one --soltab for each, nearest the receiver first; "
        "`stochcal convert --soltab` multiplies those into a new file."
    )
    recorded = read_json(solset, "stochcal_chain") if wanted is None else None
    names = list(usable if wanted is None else [wanted] if isinstance(wanted, str) else wanted)
    if recorded and sorted(names) != sorted(
        name for entry in recorded for name in entry["soltabs"]
    ):
        raise SolutionsError(f"soltabs were added or removed since stochcal wrote it. {remedy}")
    if not names or len(set(names)) < len(names):
        raise SolutionsError(f"name at least one soltab, and each only once. {remedy}")
    for name in names:
        if name not in types:
            raise SolutionsError(f"it has no soltab {name!r}. {remedy}")
        if types[name] not in _KINDS:
            raise SolutionsError(
                f"soltab {name} is of type {types[name]!r}, which cannot be applied. {remedy}"
            )
    unclear = wanted is None and not recorded and len(names) > 1
    if unclear and _from_one_dp3_solve(solset, names):
        unclear, names = (
            False,
            sorted(names, key=lambda name: _DP3_ORDER.index(_KINDS[types[name]])),
        )
    kinds = [_KINDS[types[name]] for name in names]
    if unclear and sorted(kinds) != sorted(_PAIR):
        # A clock or a TEC may have been fitted to the phases beside it, or may add to them.
        raise SolutionsError(f"it does not say which of its soltabs belong together. {remedy}")
    tables = {name: Soltab(solset, name, kind) for name, kind in zip(names, kinds, strict=True)}
    if recorded:
        terms = [(entry["name"], [tables[name] for name in entry["soltabs"]]) for entry in recorded]
    else:
        terms = [("", group) for group in _paired(list(tables.values()))]
    for _, (first, *rest) in terms:
        rotates = TYPES[stored_as({first.kind}, 1)].rotates
        if len(first.pols) == 4 and first.kind in _PAIR and not rest:
            raise SolutionsError(
                "full Jones matrices need one amplitude and one phase soltab, each with four "
                f"polarisations, one right after the other. {remedy}"
            )
        if len(first.pols) > (1 if rotates else 4 if first.kind in _PAIR else 2):
            raise SolutionsError(
                f"soltab {first.name} has {len(first.pols)} polarisations, which is too many for "
                f"a {first.kind}. {remedy}"
            )
    return terms


def _from_one_dp3_solve(solset: Any, names: Sequence[str]) -> bool:
    """Whether one step of DP3 wrote all these soltabs, which are then the factors of its gains."""
    notes = [text(solset[name]["val"].attrs.get("HISTORY000")) for name in names]
    made = {note.partition("CREATE by DP3")[2] for note in notes}  # Each has its own time stamp.
    types = soltab_types(solset)
    return len(made) == 1 and "" not in made and all(name == f"{types[name]}000" for name in names)


def _paired(tables: Sequence[Soltab]) -> list[list[Soltab]]:
    """Join an amplitude and a phase that follow each other, if they are one complex gain."""
    groups: list[list[Soltab]] = []
    for table in tables:
        last = groups[-1][0] if groups and len(groups[-1]) == 1 else None
        pair = last and {last.kind, table.kind} == _PAIR and len(last.pols) == len(table.pols)
        if last and pair and (len(table.pols) == 4 or table.same_axes(last)):
            groups[-1].append(table)
        else:
            groups.append([table])
    return groups
