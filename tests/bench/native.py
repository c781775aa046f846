"""The C++ side of the benchmarks."""

import ctypes
import functools

from cans_client._jobs import messages, wrap
from cans_client._proto import orthogonalizer_pb2 as pb
from support.programs import BUILD

library = ctypes.CDLL(str(BUILD / "tests/bench/libcans_bench.so"))
library.KernelName.restype = ctypes.c_char_p
for function in (library.PeakGflops, library.TimeOperation, library.RotateInCpp):
    function.restype = ctypes.c_double
for function in (library.EchoTcp, library.EchoCans, library.LookUpSchedules, library.CallEmpty):
    function.restype = ctypes.c_bool


def pointer(tensor):
    return ctypes.c_void_p(None if tensor is None else tensor.data_ptr())


class Job:
    """A call of the in-process engine on a contiguous torch tensor."""

    def __init__(self, tensor, step=None, **options):
        header = pb.JobHeader(dtype=wrap(tensor).dtype, shape=tensor.shape)
        if step is None:
            header.orthogonalize.CopyFrom(messages.orthogonalize_options(options))
        else:
            header.retract.CopyFrom(messages.retract_options(options))
        self.header, self.tensor, self.step = header.SerializeToString(), tensor, step
        self.matmuls = None

    def __call__(self, output=None):
        operands = pointer(self.tensor), pointer(self.step), pointer(output)
        self.matmuls = library.RunEngine(self.header, len(self.header), *operands)
        assert self.matmuls >= 0
        return output

    def result(self):
        return self(self.tensor.new_empty(self.tensor.shape))


@functools.cache
def peak_gflops():
    return max(library.PeakGflops() for _ in range(40))
