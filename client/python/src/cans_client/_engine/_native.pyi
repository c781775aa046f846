from collections.abc import Sequence
from typing import Any

from cans_client._errors import CansError
from cans_client._jobs import Bytes
from cans_client._proto import orthogonalizer_pb2 as pb

VERSION: str
MAX_RANK: int
MAX_STEPS: int
MAX_DEGREE: int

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
        self,
        options: pb.OrthogonalizeOptions | pb.RetractOptions,
        dtype: int,
        shape: Sequence[int],
        inputs: Sequence[Bytes],
        steps: Sequence[Bytes],
        outputs: Sequence[Bytes],
        timeout: float | None,
        main_thread: bool,
        /,
    ) -> list[tuple[Any, ...] | CansError]: ...
    def in_place(
        self, tensors: Sequence[tuple[Any, ...]], timeout: float | None, main_thread: bool, /
    ) -> list[bool]: ...
    def updater(self) -> Updater: ...
    def schedule(self, request: pb.GetScheduleRequest, /) -> dict[str, Any]: ...
