"""A parameter's name as its model gave it, without the words that wrappers add."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor, nn

from cans_client.torch._routing.structure import inside

_ANYWHERE = re.compile(r"(^|(?<=\.))(_checkpoint_wrapped_module|_orig_mod|_fsdp_wrapped_module)\.")
_SAVED_COPY = re.compile(r"modules_to_save\.[^.]+\.")  # PEFT's.
_PARAMETRIZED = re.compile(r"(^|(?<=\.))parametrizations\.([^.]+)\.original\d*$")

Modules = Iterable[nn.Module | str] | nn.Module | str  # A module may be given by its name.


def listed(what: str, given: Modules) -> list[nn.Module | str]:
    """Return the argument called `what` as a list, or raise TypeError."""
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(each, nn.Module | str) for each in items):
        hint = "; a count of attention heads is a group's num_heads" if what == "heads" else ""
        raise TypeError(f"{what} takes modules or their names, and not {given!r}{hint}")
    return items


def modules_of(model: nn.Module, what: str, given: Modules) -> list[nn.Module]:
    """Find each that is given by its name, with the wrappers' words or without them."""
    items, modules = listed(what, given), dict(model.named_modules(remove_duplicate=False))
    for path, plain in plain_paths(model).items() if items else ():
        modules.setdefault(plain, modules[path])
    if unknown := [each for each in items if isinstance(each, str) and each not in modules]:
        raise ValueError(f"{what} names {unknown[0]!r}, and the model has no such module")
    return [modules[each] if isinstance(each, str) else each for each in items]


def plain_paths(model: nn.Module) -> dict[str, str]:
    """Return the path of each module as it would be without the wrappers, by its real path."""
    modules = dict(model.named_modules(remove_duplicate=False))
    paths = {"": ""}
    for path in filter(None, modules):
        parent, _, word = path.rpartition(".")
        hidden = word == inside(modules[parent])
        paths[path] = paths[parent] if hidden else f"{paths[parent]}.{word}".lstrip(".")
    return paths


def plain_names(model: nn.Module) -> dict[int, str]:
    """Return each parameter's name as it would be without the wrappers, by its id."""
    paths, names = plain_paths(model), dict[int, str]()
    for path, module in model.named_modules():
        for attribute, weight in module._parameters.items():
            name = f"{paths[path]}.{attribute}".lstrip(".")
            names.setdefault(id(weight), _SAVED_COPY.sub("", name))
    return names


def unparametrized(name: str) -> str:
    """Return the name of the tensor that a parametrization computes from this one."""
    return _PARAMETRIZED.sub(r"\2", name)


def comparable(name: str) -> str:
    """Strip what can be told from a name alone, for one that was saved under other wrappers."""
    return re.sub(r"^(module\.)+", "", _ANYWHERE.sub("", name))


def by_name(groups: Iterable[Mapping[str, Any]]) -> dict[str, Tensor]:
    """Return the groups' parameters by their comparable names."""
    pairs = (zip(group.get("param_names", ()), group["params"], strict=False) for group in groups)
    return {comparable(name): weight for each in pairs for name, weight in each}
