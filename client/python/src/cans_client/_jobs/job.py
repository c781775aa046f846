"""A job: one array of matrices to orthogonalize or retract, wherever that is done."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cans_client._errors import CansError
from cans_client._jobs import no_gradient
from cans_client._jobs.arrays import Array
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Report, Result

Options = pb.OrthogonalizeOptions | pb.RetractOptions
AnyOptions = Options | pb.PolarOptions | pb.NearestRotationOptions


@dataclass(eq=False, slots=True)
class Job:
    """A backend writes `output`, and then calls `finish`, or else `fail`."""

    name: str  # Begins its errors.
    options: AnyOptions
    input: Array
    output: Array  # It may be the input itself.
    step: Array | None = None  # Of a retraction.
    hermitian: Array | None = None  # For `polar`'s H, which is written like `output`.
    apart: bool = False  # Its report is its own, and its error does not end the call.
    tracked: Sequence[Any] = ()  # Its tensors whose derivatives are being recorded.
    done: bool = False
    report: Report | None = None
    error: CansError | None = None

    def finish(self, report: Report) -> None:
        self.report, self.done = report, True

    def fail(self, error: CansError) -> None:
        """Raise the error, unless the job stands apart."""
        if not self.apart:
            raise error
        self.error, self.done = error, True

    def result(self) -> Result[Any]:
        assert self.report is not None
        value = self.output.result()
        if self.tracked:
            value = no_gradient.attach(value, self.tracked)
        return Result(value, self.report)
