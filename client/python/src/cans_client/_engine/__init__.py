"""The backend in this process."""

from .engine import AVAILABLE, Engine, run, updater
