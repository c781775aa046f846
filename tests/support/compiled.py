"""Takes whole steps with a stand-in for the GPU's driver, and prints what Triton compiled, as JSON.

Usage: python -m support.compiled CAPABILITY SHARED_BYTES. Nothing is run, so the results are not
compared. Triton's own launcher chooses the variants and checks the shared memory.
"""

import itertools
import json
import re
import subprocess
import sys
import tempfile
import types
import warnings

import torch
import triton
from triton.backends.compiler import GPUTarget

from cans_client.torch import MuonAdamW, _tasks
from cans_client.torch._device import kernels, precision
from cans_client.torch._device.kernels import choice, operators, source, trials


def driver(capability, shared):
    return types.SimpleNamespace(
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
        launcher_cls=lambda *kernel: lambda *arguments: None,
        utils=types.SimpleNamespace(
            get_device_properties=lambda device: {"max_shared_mem": shared},
            load_binary=lambda *binary: (1, 1, 0, 0, 1024),
            unload_module=lambda module: None,
        ),
    )


def compiled():
    return [
        kernel
        for function in (source.product, source.blend, source.adamw)
        for kernels, *_ in function.device_caches.values()
        for kernel in kernels.values()
    ]


def take_steps(shape):
    kinds = [(torch.float32, False), *itertools.product((torch.half, torch.bfloat16), (0, 1))]
    for (dtype, at_random), method in itertools.product(kinds, ("fastest", "polynomial")):
        size = shape[0] * shape[1]
        weights = [
            torch.nn.Parameter(torch.zeros(size + 1, dtype=dtype)[i : i + size].view(shape))
            for i in (0, 1, 0, 1)
        ]
        for weight in weights:
            weight.grad = torch.ones_like(weight)
        groups = [{"params": weights[2 * i :][:2], "use_muon": i == 0} for i in range(2)]
        settings = {"method": method, "capturable": True, "stochastic_rounding": bool(at_random)}
        MuonAdamW(groups, **settings).step()


def describe(kernel):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    ptx = kernel.asm["ptx"]
    return {
        "name": kernel.name,
        "shared": kernel.metadata.shared,
        **{key.lower(): int(re.search(key + r":(\d+)", usage)[1]) for key in ("STACK", "LOCAL")},
        "registers": int(re.search(r"REG:(\d+)", usage)[1]),
        "tensor_cores": sorted(set(re.findall(r"mma\.sync|wgmma\.mma_async|tcgen05\.mma", ptx))),
        "copies_ahead": "cp.async" in ptx,
        "offsets": sorted(set(re.findall(r"tt\.addptr .*?(i\d+)>? loc", kernel.asm["ttir"]))),
    }


def main():
    triton.runtime.driver.set_active(driver(*map(int, sys.argv[1:])))
    operators._is_hopper = lambda device: sys.argv[1] == "90"
    _tasks.suits_the_engine = lambda job: False
    precision.has_f16 = precision.has_bf16 = choice.run_on = kernels.run_on = lambda device: True
    choice.MIN_SIDE = choice.MIN_TILES = choice.MIN_BLENDED = choice.MIN_WIDTH = 1
    trials._compare = lambda *results: None
    is_ready, by_trials = choice._is_ready, set()

    def watched(*question):
        before = set(compiled())
        answer = is_ready(*question)
        by_trials.update(set(compiled()) - before)
        return answer

    choice._is_ready = watched
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for shape in [(1, 1), (16, 16), (7, 129), (24, 8), (16_400, 1)]:
            take_steps(shape)
    found = [describe(each) | {"tried": each in by_trials} for each in compiled()]
    print(json.dumps({"kernels": found, "warnings": [str(each.message) for each in caught]}))


if __name__ == "__main__":
    main()
