"""The backend in this process."""

from cans_client._engine.engine import AVAILABLE, Engine, in_place, updater

__all__ = ["AVAILABLE", "Engine", "in_place", "updater"]
