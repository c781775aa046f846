"""The names in pickles. New ones hold public names alone, so that private code is free to move."""

import sys
import types
from typing import Any

from cans_client._types import Settings


def publish(package: dict[str, Any]) -> None:
    """Have each public class and function of a package say that it lives there."""
    for name in package["__all__"]:
        package[name].__module__ = package["__name__"]


def keep(module: str, **members: object) -> None:
    """Let pickles of formats 1 and 2 find these in a module that no longer exists."""
    sys.modules[module] = types.ModuleType(module)
    vars(sys.modules[module]).update(members)


def settings(stored: dict[str, Any] | Settings) -> Settings:
    """Return a pickled client's. Formats 1 and 2 held the settings themselves.

    Up to format 4, a client could ask for a private server. It now gets the engine.
    """
    fields = stored if isinstance(stored, dict) else vars(stored)
    return Settings(**{key: value for key, value in fields.items() if key != "in_process"})


# They also name the classes of _client, _errors and _types, which are still there.
keep("cans_client._connection", Settings=Settings)
