"""Packages that only an optional extra installs."""

import importlib
from types import ModuleType

from .errors import InputError


def ephemeris_extra(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"the package {module.split('.')[0]} is missing: install jaxr3bp with its ephemeris extra, "
            'as in pip install ".[ephemeris]"'
        ) from None
