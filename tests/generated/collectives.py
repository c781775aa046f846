"""Records a step's collectives, and holds them to the rules that NCCL has and gloo lacks."""

import contextlib
from unittest import mock

import torch
import torch.distributed as dist

# Where each takes its group, among its positional arguments.
_GROUP_AT = {"all_reduce": 2, "all_to_all_single": 4, "all_gather_into_tensor": 2}
# These choose a device for themselves.
_OF_OBJECTS = ["all_gather_object", "broadcast_object_list", "gather_object"]


class _Record:
    def __init__(self):
        self.calls, self.in_flight, self.broken = [], [], []

    def watching(self, name):
        original = getattr(dist, name)

        def call(*arguments, **named):
            group = named.get("group") or arguments[_GROUP_AT[name]]
            tensors = [each for each in arguments if isinstance(each, torch.Tensor)]
            if any(other is not group for other in self.in_flight):
                self.broken.append(f"{name} began while another group had work in flight")
            kind = "cuda" if dist.get_backend(group) == "nccl" else "cpu"
            if not all(each.device.type == kind and each.is_contiguous() for each in tensors):
                self.broken.append(f"{name} has a tensor that is not dense on the weights' device")
            size = None if name == "all_to_all_single" else tensors[0].numel()
            members = tuple(dist.get_process_group_ranks(group))
            self.calls.append((members, group.group_name, name, tensors[0].dtype, size))
            work = original(*arguments, **named)
            if not named.get("async_op"):
                return work
            self.in_flight.append(group)
            return mock.Mock(wait=lambda: (work.wait(), self.in_flight.remove(group)))

        return call

    def forbidding(self, name):
        original = getattr(dist, name)

        def call(*arguments, **named):
            self.broken.append(f"{name} goes through the current device, and not the weights'")
            return original(*arguments, **named)

        return call


@contextlib.contextmanager
def held_to_nccls_rules():
    """A tensor that is made without naming its device lands on `meta`, as it might on GPU 0."""
    if not dist.is_initialized():
        yield
        return
    record = _Record()
    patches = {name: record.watching(name) for name in _GROUP_AT}
    patches |= {name: record.forbidding(name) for name in _OF_OBJECTS}
    with mock.patch.multiple(dist, **patches), torch.device("meta"):
        yield
    assert not record.in_flight, "a collective was left in flight"
    everyone = [None] * dist.get_world_size()
    dist.all_gather_object(everyone, (record.calls, record.broken))
    assert not [what for _, broken in everyone for what in broken]
    _check_order([calls for calls, _ in everyone])


def _check_order(queues):
    """Each rank waits in its first collective until all of that group's are in the same one."""
    while any(queues):
        firsts = [queue[0] if queue else None for queue in queues]
        ready = [each for each in firsts if each and all(firsts[r] == each for r in each[0])]
        assert ready, f"the ranks would wait for each other in {firsts}"
        for rank in ready[0][0]:
            queues[rank].pop(0)
