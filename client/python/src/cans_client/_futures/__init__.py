"""The calls that return futures."""

from cans_client._futures.submissions import Submissions
