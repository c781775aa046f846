"""Each way of saving a run, and of going on from what was saved."""

import copy
import inspect
import io

import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    _init_optim_state,
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)
from torch.distributed.tensor.placement_types import _StridedShard

FORMATS = ["none", "state dict", "pickle", "sharded", "flattened", "gathered"]
# PyTorch 2.11 cannot make any optimizer's state for a weight that has a `grad_dtype` of its own.
KNOW_GRAD_DTYPE = "grad_dtype" in inspect.getsource(_init_optim_state)


def through_a_file(value, **options):
    torch.save(value, buffer := io.BytesIO())
    with torch.serialization.safe_globals([_StridedShard]):  # PyTorch 2.9 leaves out its own class.
        return torch.load(io.BytesIO(buffer.getvalue()), **options)


def transfer(form, old, new, folder):
    """Take two pairs of a model and its optimizer."""
    if form == "state dict":
        new[1].load_state_dict(through_a_file(old[1].state_dict(), weights_only=True))
        return
    options = StateDictOptions(
        flatten_optimizer_state_dict=form == "flattened", full_state_dict=form == "gathered"
    )
    state = get_optimizer_state_dict(*old, options=options)
    if form == "gathered":
        state = copy.deepcopy(state)
    else:
        dcp.save(state, checkpoint_id=folder)
        state = get_optimizer_state_dict(*new, options=options)
        dcp.load(state, checkpoint_id=folder)
    set_optimizer_state_dict(*new, state, options=options)
