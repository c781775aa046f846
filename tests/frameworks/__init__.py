"""Runs the recipes of docs/frameworks.md. `./run frameworks` installs the libraries."""
