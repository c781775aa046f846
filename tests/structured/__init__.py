"""Structured matrices through every entry point and backend, against an SVD."""
