"""The calls that return futures."""

from .submissions import Submissions
