"""Late imports: of optional packages, and of a package's own heavy modules."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any


class MissingExtra(ImportError):
    """An optional package is not installed. The message says how to install it."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtra(
            f'This needs the package {error.name}. Install it with: pip install "iesenv[{extra}]"'
        ) from error


def lazy_exports(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A module `__getattr__` that imports each name from its home on first use, so start-up stays quick.

    Subpackages come the same way, so that `iesenv.envs` works after `import iesenv`.
    """

    def fetch(name: str) -> Any:
        if name not in homes:
            if name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"{package}.{name}"):
                return importlib.import_module(f"{package}.{name}")
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(importlib.import_module(homes[name]), name)
        setattr(sys.modules[package], name, value)
        return value

    return fetch
