"""The optional libraries that draw the report."""

import importlib

from stochcal.errors import InputError


def require_extra(*modules: str) -> None:
    """Raise `InputError` unless the modules, by default all of the extra's, can be imported."""
    for name in modules or ("matplotlib", "ducc0"):
        try:
            importlib.import_module(name)
        except ImportError:
            raise InputError(
                f"Reports and images need {name}. Install it: pip install 'stochcal[report]'."
            ) from None
