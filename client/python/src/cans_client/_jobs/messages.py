"""Keyword arguments as request messages, and response messages as plain values."""

import dataclasses
import functools
import numbers
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict, TypeVar, cast

from cans_client._errors import InvalidArgumentError
from cans_client._proto import orthogonalizer_pb2 as pb
from cans_client._types import Circuit, Operation, Report, Schedule, ServerInfo

_Keywords = TypeVar("_Keywords", bound=Mapping[str, object])
_Message = TypeVar("_Message")

REPORT_FIELDS = [field.name for field in dataclasses.fields(Report)]

_read_report = operator.attrgetter(*REPORT_FIELDS)
_IMMUTABLE = {int, float, bool, str, type(None)}
_PRECISIONS = ("auto", "bf16", "f16", "tf32", "f32", "f64", "ideal")
_NORMALIZATIONS = ("default", "gelfand", "frobenius", "none")
_METHODS = ("polynomial", "fastest")
_CHOSEN_METHODS = ("polynomial", "polynomial", "fastest", "polar-switch", "rational")
_OPERATION_KINDS = ("product", "inverse", "copy")

_MODE_OPTIONS = {
    "custom": {"coefficients", "normalization", "safety_factor", "min_norm"},
    "preset": {"preset", "steps"},
    "budget": {"steps", "delta", "degree", "normalization", "min_norm", "max_gain", "compress"},
    "exact": {"tolerance", "interval", "degree"},
}


class OrthogonalizeOptions(TypedDict, total=False):
    """See `Client.orthogonalize`. None is the same as leaving an option out."""

    tolerance: float | None
    interval: tuple[float, float] | None
    steps: int | None
    delta: float | None
    degree: int | Sequence[int] | None
    preset: str | None
    coefficients: Sequence[Sequence[float]] | None
    normalization: str | None
    safety_factor: float | None
    min_norm: float | None
    max_gain: float | None
    compress: bool | None
    precision: str | None
    method: str | None


class RetractOptions(TypedDict, total=False):
    """See `Client.retract`."""

    step_size: float | None
    project: bool | None
    tolerance: float | None
    precision: str | None
    method: str | None


def _shared(make: Callable[[_Keywords], _Message]) -> Callable[[_Keywords], _Message]:
    """Give equal options one message, which nobody may change. Making one is slow."""
    made = functools.lru_cache(256, typed=True)(lambda **options: make(cast(_Keywords, options)))

    def find(options: _Keywords) -> _Message:
        plain = _IMMUTABLE.issuperset(map(type, options.values()))
        return made(**options) if plain else make(options)

    return find


@_shared
def orthogonalize_options(options: OrthogonalizeOptions) -> pb.OrthogonalizeOptions:
    """Pick the mode that the options imply, and refuse those that belong to another."""
    given = _given(dict(options), OrthogonalizeOptions)
    precision = _choice("precision", given.pop("precision", "auto"), _PRECISIONS)
    method = _method(given.pop("method", None))
    degrees = degree_list(given.get("degree"))
    if given.get("compress", False) not in (False, True):
        raise InvalidArgumentError(f"compress {given['compress']!r} is not True or False")
    if not given.get("compress"):
        given.pop("compress", None)
    if "coefficients" in given:
        mode = "custom"
    elif "preset" in given:
        mode = "preset"
    elif "steps" in given or "delta" in given or len(degrees) > 1:
        mode = "budget"
    else:
        mode = "exact"
    if stray := sorted(given.keys() - _MODE_OPTIONS[mode]):
        raise InvalidArgumentError(f"{' and '.join(stray)} cannot be given in {mode} mode")

    if "normalization" in given:
        given["normalization"] = _choice("normalization", given["normalization"], _NORMALIZATIONS)
    if "interval" in given:
        given["interval"] = _interval(given["interval"])
    if "coefficients" in given:
        given["steps"] = [pb.Polynomial(coefficients=p) for p in given.pop("coefficients")]
    if "preset" in given:
        given["name"] = given.pop("preset")
    if given.pop("degree", None) is not None and degrees:
        given.update({"degrees": degrees} if mode == "budget" else {"degree": degrees[0]})
    fields: dict[str, Any] = {"compress": given.pop("compress", False), mode: given}
    return pb.OrthogonalizeOptions(precision=precision, method=method, **fields)


@_shared
def retract_options(options: RetractOptions) -> pb.RetractOptions:
    given = _given(dict(options), RetractOptions)
    given["precision"] = _choice("precision", given.get("precision", "auto"), _PRECISIONS)
    given["method"] = _method(given.get("method"))
    return pb.RetractOptions(**given)


def schedule_request(
    interval: tuple[float, float] | None,
    steps: int | None,
    delta: float | None,
    degree: int | Sequence[int] | None,
    precision: str,
    method: str | None,
) -> pb.GetScheduleRequest:
    return pb.GetScheduleRequest(
        interval=None if interval is None else _interval(interval),
        steps=steps,
        delta=delta,
        degrees=degree_list(degree),
        precision=_choice("precision", precision, _PRECISIONS),
        method=_method(method),
    )


def report(message: pb.Report) -> Report:
    decoded = object.__new__(Report)  # A frozen class's constructor takes three times as long.
    vars(decoded).update(
        zip(REPORT_FIELDS, _read_report(message), strict=True),
        **{name: None for name in ("delta", "tolerance", "residual") if not message.HasField(name)},
        interval=(message.interval.lower, message.interval.upper),
        precision=_name(_PRECISIONS, message.precision),
        method=_name(_CHOSEN_METHODS, message.method),
    )
    return decoded


def schedule(message: pb.GetScheduleResponse) -> Schedule:
    return Schedule(
        coefficients=tuple(tuple(step.coefficients) for step in message.steps),
        interval=(message.interval.lower, message.interval.upper),
        delta=message.delta,
        slope_at_zero=message.slope_at_zero,
        matmuls=message.matmuls,
        precision=_name(_PRECISIONS, message.precision),
        circuits=tuple(_circuit(circuit) for circuit in message.circuits),
        method=_name(_CHOSEN_METHODS, message.method),
    )


def server_info(message: pb.GetServerInfoResponse) -> ServerInfo:
    limits = {field.name: value for field, value in message.limits.ListFields()}
    devices, warnings = tuple(message.devices), tuple(message.warnings)
    load = {name: getattr(message.load, name) for name in pb.Load.DESCRIPTOR.fields_by_name}
    load = load | {"devices_busy": (*load["devices_busy"],)} if message.HasField("load") else {}
    return ServerInfo(message.version, message.backend, devices, limits, warnings, load)


def _given(options: dict[str, Any], known: type) -> dict[str, Any]:
    if unknown := sorted(options.keys() - known.__annotations__.keys()):
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    return {key: value for key, value in options.items() if value is not None}


def _choice(option: str, value: str, names: tuple[str, ...]) -> str:
    if value not in names:
        raise InvalidArgumentError(f"{option} {value!r} is not one of {', '.join(names)}")
    return f"{option}_{value}".upper()


def _method(method: str | None) -> str:
    return "METHOD_DEFAULT" if method is None else _choice("method", method, _METHODS)


def _circuit(message: pb.Circuit) -> Circuit:
    operands = operator.attrgetter("left", "right", "shift", "a", "b", "addend", "c")
    listed = (Operation(_name(_OPERATION_KINDS, m.kind), *operands(m)) for m in message.operations)
    return Circuit(tuple(listed), message.weight, message.linear)


def degree_list(degree: Any) -> list[int]:  # noqa: ANN401 (NumPy integers and sequences too)
    """Return one degree, or one for each step, as a list."""
    if degree is None:
        return []
    return [int(degree)] if isinstance(degree, numbers.Integral) else list(degree)


def _interval(interval: tuple[float, float]) -> pb.Interval:
    lower, upper = interval
    return pb.Interval(lower=lower, upper=upper)


def _name(names: tuple[str, ...], number: int) -> str:
    return names[number] if 0 <= number < len(names) else "unknown"
