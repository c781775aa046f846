"""The backend in this process."""

from cans_client._engine.engine import AVAILABLE, Engine, run, updater
