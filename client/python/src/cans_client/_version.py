"""The version of all of CANS. CMake and both pyproject.toml files read it from here."""

__version__ = "2.0.0"
