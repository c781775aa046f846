"""Whether a tensor or a number can be stepped. A step asks before it changes anything."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from cans_client._errors import InvalidArgumentError
from cans_client.torch._tasks import TYPES, has_values, is_wrapper

_FORM = operator.attrgetter("shape", "device", "layout", "__class__")
_LARGEST = 1e15  # A product of two such numbers still fits f32.
_NUMBERS = ("lr", "weight_decay", "momentum", "eps")


def check_weight(name: str, weight: Tensor) -> None:
    """Raise for one that no rule can step. A wrapper is only copied to and from, which is tried."""
    if weight.layout != torch.strided or weight.dtype not in (*TYPES, torch.cfloat, torch.cdouble):
        raise ValueError(f"{name} is {weight.dtype} and {weight.layout}, which is not supported")
    if is_wrapper(weight):
        try:
            plain = torch.empty(weight.shape, dtype=weight.dtype, device=weight.device)
            weight.detach().clone().copy_(plain.copy_(weight))
        except (NotImplementedError, TypeError, AssertionError, AttributeError) as error:
            kind = type(weight).__name__
            raise ValueError(f"{name} is a {kind}, which cannot be copied to: {error}") from None


def check_tensors(
    names: list[str], tensors: list[Tensor], what: str, shape: Sequence[int], device: torch.device
) -> None:
    """Raise unless each is a plain one of that shape, and but for a gradient, can be written."""
    if set(map(_FORM, tensors)) != {(shape, device, torch.strided, Tensor)}:
        for name, each in zip(names, tensors, strict=True):
            if each.layout != torch.strided or is_wrapper(each):
                kind = type(each).__name__ if is_wrapper(each) else "sparse"
                raise RuntimeError(f"{name} has a {kind} {what}, which is not supported")
            if each.shape != shape or each.device != device:
                raise InvalidArgumentError(
                    f"{name}: its {what} is {list(each.shape)} on {each.device}, and should be "
                    f"{list(shape)} on {device}; it may be another model's"
                )
    check_writable(names, tensors, what)


def check_writable(names: Sequence[str], tensors: list[Tensor], what: str) -> None:
    """Raise for one whose memory was freed, or unless it is a gradient, cannot change in place."""
    if all(map(torch.UntypedStorage.nbytes, map(Tensor.untyped_storage, tensors))) and (
        what == "gradient"
        or (all(map(Tensor.is_contiguous, tensors)) and not any(map(Tensor.is_inference, tensors)))
    ):
        return  # The usual case, without a loop in Python.
    for name, each in zip(names, tensors, strict=True):
        if not each.untyped_storage().nbytes() and each.numel():
            fault = "the memory was freed"
        elif what == "gradient":
            continue
        elif each.is_inference():
            fault = "that was made under inference_mode"
        elif not each.is_contiguous() and torch._debug_has_internal_overlap(each) == 1:
            fault = "some entries share their memory"
        else:
            continue
        raise InvalidArgumentError(f"{name}: its {what} cannot be stepped, since {fault}")


def check_numbers(group: Mapping[str, Any], least: float = -_LARGEST) -> None:
    """Raise ValueError for a setting out of its range. One on a device is not read."""
    for key in _NUMBERS:
        value = group.get(key, 0)
        if isinstance(value, Tensor):
            if value.numel() != 1:
                raise ValueError(f"a tensor {key} must have one element")
            value = float(value) if has_values(value) and (value.is_cpu or least == 0) else 0
        if not least <= value <= _LARGEST:
            raise ValueError(f"{key} must be 0 or more, and at most {_LARGEST:g}, not {value}")
    betas = (group["momentum"], group["beta2"]) if "beta2" in group else group.get("betas")
    if betas is not None and not 0 <= min(betas) <= max(betas) < 1:
        raise ValueError(f"betas {betas} must be from 0 to below 1")
