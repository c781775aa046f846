from collections.abc import Sequence
from typing import Any

from cans_client._errors import CansError
from cans_client._jobs import AnyOptions, Bytes
from cans_client._proto import orthogonalizer_pb2 as pb

VERSION: str
LIMITS: dict[str, float]

# Options, a type, a shape. Then the input, any step, the output and any H, as bytes or addresses.
Tensor = tuple[AnyOptions, int, Sequence[int], Bytes | int, Bytes | None, Bytes | int, Bytes | None]
Answer = tuple[Any, ...] | CansError

class Turns: ...

_Operands = Sequence[tuple[int, Sequence[int]]]
_Pairs = Sequence[tuple[int, int]]

class Updater:
    def blend(self, operands: _Operands, members: _Pairs, axes: _Pairs, /, *by: float) -> None: ...
    def adamw(
        self, operands: _Operands, members: _Pairs, axes: _Pairs, settings: Sequence[float], /
    ) -> None: ...

class Engine:
    def __init__(self, turns: Turns, threads: int, openmp: bool, /) -> None: ...
    def description(self) -> str: ...
    def run(
        self, tensors: Sequence[Tensor], timeout: float | None, main_thread: bool, /
    ) -> list[Answer]: ...
    def updater(self) -> Updater: ...
    def schedule(self, request: pb.GetScheduleRequest, /) -> dict[str, Any]: ...
