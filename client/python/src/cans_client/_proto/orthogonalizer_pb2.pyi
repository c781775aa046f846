from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor
DTYPE_BF16: DType
DTYPE_F16: DType
DTYPE_F32: DType
DTYPE_F64: DType
DTYPE_UNSPECIFIED: DType
METHOD_DEFAULT: Method
METHOD_FASTEST: Method
METHOD_POLAR_SWITCH: Method
METHOD_POLYNOMIAL: Method
METHOD_RATIONAL: Method
NORMALIZATION_DEFAULT: Normalization
NORMALIZATION_FROBENIUS: Normalization
NORMALIZATION_GELFAND: Normalization
NORMALIZATION_NONE: Normalization
OPERATION_KIND_COPY: OperationKind
OPERATION_KIND_INVERSE: OperationKind
OPERATION_KIND_PRODUCT: OperationKind
PRECISION_AUTO: Precision
PRECISION_BF16: Precision
PRECISION_F16: Precision
PRECISION_F32: Precision
PRECISION_F64: Precision
PRECISION_IDEAL: Precision
PRECISION_TF32: Precision
SIDE_LEFT: Side
SIDE_RIGHT: Side

class Budget(_message.Message):
    __slots__ = ["degrees", "delta", "max_gain", "min_norm", "normalization", "steps"]
    DEGREES_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    MAX_GAIN_FIELD_NUMBER: _ClassVar[int]
    MIN_NORM_FIELD_NUMBER: _ClassVar[int]
    NORMALIZATION_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    degrees: _containers.RepeatedScalarFieldContainer[int]
    delta: float
    max_gain: float
    min_norm: float
    normalization: Normalization
    steps: int
    def __init__(self, steps: _Optional[int] = ..., delta: _Optional[float] = ..., degrees: _Optional[_Iterable[int]] = ..., normalization: _Optional[_Union[Normalization, str]] = ..., min_norm: _Optional[float] = ..., max_gain: _Optional[float] = ...) -> None: ...

class Circuit(_message.Message):
    __slots__ = ["linear", "operations", "weight"]
    LINEAR_FIELD_NUMBER: _ClassVar[int]
    OPERATIONS_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    linear: float
    operations: _containers.RepeatedCompositeFieldContainer[Operation]
    weight: float
    def __init__(self, operations: _Optional[_Iterable[_Union[Operation, _Mapping]]] = ..., weight: _Optional[float] = ..., linear: _Optional[float] = ...) -> None: ...

class Custom(_message.Message):
    __slots__ = ["min_norm", "normalization", "safety_factor", "steps"]
    MIN_NORM_FIELD_NUMBER: _ClassVar[int]
    NORMALIZATION_FIELD_NUMBER: _ClassVar[int]
    SAFETY_FACTOR_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    min_norm: float
    normalization: Normalization
    safety_factor: float
    steps: _containers.RepeatedCompositeFieldContainer[Polynomial]
    def __init__(self, steps: _Optional[_Iterable[_Union[Polynomial, _Mapping]]] = ..., normalization: _Optional[_Union[Normalization, str]] = ..., safety_factor: _Optional[float] = ..., min_norm: _Optional[float] = ...) -> None: ...

class Exact(_message.Message):
    __slots__ = ["degree", "interval", "tolerance"]
    DEGREE_FIELD_NUMBER: _ClassVar[int]
    INTERVAL_FIELD_NUMBER: _ClassVar[int]
    TOLERANCE_FIELD_NUMBER: _ClassVar[int]
    degree: int
    interval: Interval
    tolerance: float
    def __init__(self, tolerance: _Optional[float] = ..., interval: _Optional[_Union[Interval, _Mapping]] = ..., degree: _Optional[int] = ...) -> None: ...

class GetScheduleRequest(_message.Message):
    __slots__ = ["degrees", "delta", "interval", "method", "precision", "steps"]
    DEGREES_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    INTERVAL_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    PRECISION_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    degrees: _containers.RepeatedScalarFieldContainer[int]
    delta: float
    interval: Interval
    method: Method
    precision: Precision
    steps: int
    def __init__(self, interval: _Optional[_Union[Interval, _Mapping]] = ..., steps: _Optional[int] = ..., delta: _Optional[float] = ..., degrees: _Optional[_Iterable[int]] = ..., precision: _Optional[_Union[Precision, str]] = ..., method: _Optional[_Union[Method, str]] = ...) -> None: ...

class GetScheduleResponse(_message.Message):
    __slots__ = ["circuits", "delta", "interval", "matmuls", "method", "precision", "slope_at_zero", "steps"]
    CIRCUITS_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    INTERVAL_FIELD_NUMBER: _ClassVar[int]
    MATMULS_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    PRECISION_FIELD_NUMBER: _ClassVar[int]
    SLOPE_AT_ZERO_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    circuits: _containers.RepeatedCompositeFieldContainer[Circuit]
    delta: float
    interval: Interval
    matmuls: int
    method: Method
    precision: Precision
    slope_at_zero: float
    steps: _containers.RepeatedCompositeFieldContainer[Polynomial]
    def __init__(self, steps: _Optional[_Iterable[_Union[Polynomial, _Mapping]]] = ..., interval: _Optional[_Union[Interval, _Mapping]] = ..., delta: _Optional[float] = ..., slope_at_zero: _Optional[float] = ..., matmuls: _Optional[int] = ..., precision: _Optional[_Union[Precision, str]] = ..., circuits: _Optional[_Iterable[_Union[Circuit, _Mapping]]] = ..., method: _Optional[_Union[Method, str]] = ...) -> None: ...

class GetServerInfoRequest(_message.Message):
    __slots__ = []
    def __init__(self) -> None: ...

class GetServerInfoResponse(_message.Message):
    __slots__ = ["backend", "devices", "limits", "load", "version", "warnings"]
    BACKEND_FIELD_NUMBER: _ClassVar[int]
    DEVICES_FIELD_NUMBER: _ClassVar[int]
    LIMITS_FIELD_NUMBER: _ClassVar[int]
    LOAD_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    backend: str
    devices: _containers.RepeatedScalarFieldContainer[str]
    limits: Limits
    load: Load
    version: str
    warnings: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, version: _Optional[str] = ..., backend: _Optional[str] = ..., devices: _Optional[_Iterable[str]] = ..., limits: _Optional[_Union[Limits, _Mapping]] = ..., warnings: _Optional[_Iterable[str]] = ..., load: _Optional[_Union[Load, _Mapping]] = ...) -> None: ...

class Interval(_message.Message):
    __slots__ = ["lower", "upper"]
    LOWER_FIELD_NUMBER: _ClassVar[int]
    UPPER_FIELD_NUMBER: _ClassVar[int]
    lower: float
    upper: float
    def __init__(self, lower: _Optional[float] = ..., upper: _Optional[float] = ...) -> None: ...

class JobHeader(_message.Message):
    __slots__ = ["dtype", "has_step", "name", "nearest_rotation", "orthogonalize", "polar", "retract", "shape", "timeout_seconds"]
    DTYPE_FIELD_NUMBER: _ClassVar[int]
    HAS_STEP_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    NEAREST_ROTATION_FIELD_NUMBER: _ClassVar[int]
    ORTHOGONALIZE_FIELD_NUMBER: _ClassVar[int]
    POLAR_FIELD_NUMBER: _ClassVar[int]
    RETRACT_FIELD_NUMBER: _ClassVar[int]
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    dtype: DType
    has_step: bool
    name: str
    nearest_rotation: NearestRotationOptions
    orthogonalize: OrthogonalizeOptions
    polar: PolarOptions
    retract: RetractOptions
    shape: _containers.RepeatedScalarFieldContainer[int]
    timeout_seconds: float
    def __init__(self, name: _Optional[str] = ..., dtype: _Optional[_Union[DType, str]] = ..., shape: _Optional[_Iterable[int]] = ..., orthogonalize: _Optional[_Union[OrthogonalizeOptions, _Mapping]] = ..., retract: _Optional[_Union[RetractOptions, _Mapping]] = ..., polar: _Optional[_Union[PolarOptions, _Mapping]] = ..., nearest_rotation: _Optional[_Union[NearestRotationOptions, _Mapping]] = ..., has_step: bool = ..., timeout_seconds: _Optional[float] = ...) -> None: ...

class Limits(_message.Message):
    __slots__ = ["max_degree", "max_jobs_per_stream", "max_message_bytes", "max_rank", "max_steps", "max_streams", "max_uploads_per_stream", "memory_budget_bytes", "stall_timeout_seconds"]
    MAX_DEGREE_FIELD_NUMBER: _ClassVar[int]
    MAX_JOBS_PER_STREAM_FIELD_NUMBER: _ClassVar[int]
    MAX_MESSAGE_BYTES_FIELD_NUMBER: _ClassVar[int]
    MAX_RANK_FIELD_NUMBER: _ClassVar[int]
    MAX_STEPS_FIELD_NUMBER: _ClassVar[int]
    MAX_STREAMS_FIELD_NUMBER: _ClassVar[int]
    MAX_UPLOADS_PER_STREAM_FIELD_NUMBER: _ClassVar[int]
    MEMORY_BUDGET_BYTES_FIELD_NUMBER: _ClassVar[int]
    STALL_TIMEOUT_SECONDS_FIELD_NUMBER: _ClassVar[int]
    max_degree: int
    max_jobs_per_stream: int
    max_message_bytes: int
    max_rank: int
    max_steps: int
    max_streams: int
    max_uploads_per_stream: int
    memory_budget_bytes: int
    stall_timeout_seconds: float
    def __init__(self, memory_budget_bytes: _Optional[int] = ..., max_message_bytes: _Optional[int] = ..., max_rank: _Optional[int] = ..., max_steps: _Optional[int] = ..., max_degree: _Optional[int] = ..., max_streams: _Optional[int] = ..., max_jobs_per_stream: _Optional[int] = ..., max_uploads_per_stream: _Optional[int] = ..., stall_timeout_seconds: _Optional[float] = ...) -> None: ...

class Load(_message.Message):
    __slots__ = ["devices_busy", "memory_reserved_bytes", "memory_resident_bytes", "open_streams", "waiting_jobs"]
    DEVICES_BUSY_FIELD_NUMBER: _ClassVar[int]
    MEMORY_RESERVED_BYTES_FIELD_NUMBER: _ClassVar[int]
    MEMORY_RESIDENT_BYTES_FIELD_NUMBER: _ClassVar[int]
    OPEN_STREAMS_FIELD_NUMBER: _ClassVar[int]
    WAITING_JOBS_FIELD_NUMBER: _ClassVar[int]
    devices_busy: _containers.RepeatedScalarFieldContainer[float]
    memory_reserved_bytes: int
    memory_resident_bytes: int
    open_streams: int
    waiting_jobs: int
    def __init__(self, open_streams: _Optional[int] = ..., waiting_jobs: _Optional[int] = ..., memory_reserved_bytes: _Optional[int] = ..., memory_resident_bytes: _Optional[int] = ..., devices_busy: _Optional[_Iterable[float]] = ...) -> None: ...

class NearestRotationOptions(_message.Message):
    __slots__ = []
    def __init__(self) -> None: ...

class NearestRotationRequest(_message.Message):
    __slots__ = ["name", "options", "tensor"]
    NAME_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    TENSOR_FIELD_NUMBER: _ClassVar[int]
    name: str
    options: NearestRotationOptions
    tensor: Tensor
    def __init__(self, tensor: _Optional[_Union[Tensor, _Mapping]] = ..., options: _Optional[_Union[NearestRotationOptions, _Mapping]] = ..., name: _Optional[str] = ...) -> None: ...

class NearestRotationResponse(_message.Message):
    __slots__ = ["report", "tensor"]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    TENSOR_FIELD_NUMBER: _ClassVar[int]
    report: Report
    tensor: Tensor
    def __init__(self, tensor: _Optional[_Union[Tensor, _Mapping]] = ..., report: _Optional[_Union[Report, _Mapping]] = ...) -> None: ...

class Operation(_message.Message):
    __slots__ = ["a", "addend", "b", "c", "kind", "left", "right", "shift"]
    ADDEND_FIELD_NUMBER: _ClassVar[int]
    A_FIELD_NUMBER: _ClassVar[int]
    B_FIELD_NUMBER: _ClassVar[int]
    C_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    LEFT_FIELD_NUMBER: _ClassVar[int]
    RIGHT_FIELD_NUMBER: _ClassVar[int]
    SHIFT_FIELD_NUMBER: _ClassVar[int]
    a: float
    addend: int
    b: float
    c: float
    kind: OperationKind
    left: int
    right: int
    shift: float
    def __init__(self, kind: _Optional[_Union[OperationKind, str]] = ..., left: _Optional[int] = ..., right: _Optional[int] = ..., shift: _Optional[float] = ..., a: _Optional[float] = ..., b: _Optional[float] = ..., addend: _Optional[int] = ..., c: _Optional[float] = ...) -> None: ...

class OrthogonalizeOptions(_message.Message):
    __slots__ = ["budget", "compress", "custom", "exact", "method", "precision", "preset"]
    BUDGET_FIELD_NUMBER: _ClassVar[int]
    COMPRESS_FIELD_NUMBER: _ClassVar[int]
    CUSTOM_FIELD_NUMBER: _ClassVar[int]
    EXACT_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    PRECISION_FIELD_NUMBER: _ClassVar[int]
    PRESET_FIELD_NUMBER: _ClassVar[int]
    budget: Budget
    compress: bool
    custom: Custom
    exact: Exact
    method: Method
    precision: Precision
    preset: Preset
    def __init__(self, exact: _Optional[_Union[Exact, _Mapping]] = ..., budget: _Optional[_Union[Budget, _Mapping]] = ..., preset: _Optional[_Union[Preset, _Mapping]] = ..., custom: _Optional[_Union[Custom, _Mapping]] = ..., precision: _Optional[_Union[Precision, str]] = ..., method: _Optional[_Union[Method, str]] = ..., compress: bool = ...) -> None: ...

class OrthogonalizeRequest(_message.Message):
    __slots__ = ["name", "options", "tensor"]
    NAME_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    TENSOR_FIELD_NUMBER: _ClassVar[int]
    name: str
    options: OrthogonalizeOptions
    tensor: Tensor
    def __init__(self, tensor: _Optional[_Union[Tensor, _Mapping]] = ..., options: _Optional[_Union[OrthogonalizeOptions, _Mapping]] = ..., name: _Optional[str] = ...) -> None: ...

class OrthogonalizeResponse(_message.Message):
    __slots__ = ["report", "tensor"]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    TENSOR_FIELD_NUMBER: _ClassVar[int]
    report: Report
    tensor: Tensor
    def __init__(self, tensor: _Optional[_Union[Tensor, _Mapping]] = ..., report: _Optional[_Union[Report, _Mapping]] = ...) -> None: ...

class PolarOptions(_message.Message):
    __slots__ = ["side"]
    SIDE_FIELD_NUMBER: _ClassVar[int]
    side: Side
    def __init__(self, side: _Optional[_Union[Side, str]] = ...) -> None: ...

class PolarRequest(_message.Message):
    __slots__ = ["name", "options", "tensor"]
    NAME_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    TENSOR_FIELD_NUMBER: _ClassVar[int]
    name: str
    options: PolarOptions
    tensor: Tensor
    def __init__(self, tensor: _Optional[_Union[Tensor, _Mapping]] = ..., options: _Optional[_Union[PolarOptions, _Mapping]] = ..., name: _Optional[str] = ...) -> None: ...

class PolarResponse(_message.Message):
    __slots__ = ["hermitian", "report", "tensor"]
    HERMITIAN_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    TENSOR_FIELD_NUMBER: _ClassVar[int]
    hermitian: Tensor
    report: Report
    tensor: Tensor
    def __init__(self, tensor: _Optional[_Union[Tensor, _Mapping]] = ..., report: _Optional[_Union[Report, _Mapping]] = ..., hermitian: _Optional[_Union[Tensor, _Mapping]] = ...) -> None: ...

class Polynomial(_message.Message):
    __slots__ = ["coefficients"]
    COEFFICIENTS_FIELD_NUMBER: _ClassVar[int]
    coefficients: _containers.RepeatedScalarFieldContainer[float]
    def __init__(self, coefficients: _Optional[_Iterable[float]] = ...) -> None: ...

class Preset(_message.Message):
    __slots__ = ["name", "steps"]
    NAME_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    name: str
    steps: int
    def __init__(self, name: _Optional[str] = ..., steps: _Optional[int] = ...) -> None: ...

class ProcessRequest(_message.Message):
    __slots__ = ["data", "header", "id", "offset"]
    DATA_FIELD_NUMBER: _ClassVar[int]
    HEADER_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    header: JobHeader
    id: int
    offset: int
    def __init__(self, id: _Optional[int] = ..., header: _Optional[_Union[JobHeader, _Mapping]] = ..., offset: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...

class ProcessResponse(_message.Message):
    __slots__ = ["data", "header", "id", "offset"]
    DATA_FIELD_NUMBER: _ClassVar[int]
    HEADER_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    header: ResultHeader
    id: int
    offset: int
    def __init__(self, id: _Optional[int] = ..., header: _Optional[_Union[ResultHeader, _Mapping]] = ..., offset: _Optional[int] = ..., data: _Optional[bytes] = ...) -> None: ...

class Report(_message.Message):
    __slots__ = ["backend", "batch_size", "compute_seconds", "converged", "delta", "integer_matrices", "interval", "matmuls", "method", "precision", "queue_seconds", "residual", "scale", "steps", "tolerance", "unconverged_matrices", "zero_matrices"]
    BACKEND_FIELD_NUMBER: _ClassVar[int]
    BATCH_SIZE_FIELD_NUMBER: _ClassVar[int]
    COMPUTE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    CONVERGED_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    INTEGER_MATRICES_FIELD_NUMBER: _ClassVar[int]
    INTERVAL_FIELD_NUMBER: _ClassVar[int]
    MATMULS_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    PRECISION_FIELD_NUMBER: _ClassVar[int]
    QUEUE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_FIELD_NUMBER: _ClassVar[int]
    SCALE_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    TOLERANCE_FIELD_NUMBER: _ClassVar[int]
    UNCONVERGED_MATRICES_FIELD_NUMBER: _ClassVar[int]
    ZERO_MATRICES_FIELD_NUMBER: _ClassVar[int]
    backend: str
    batch_size: int
    compute_seconds: float
    converged: bool
    delta: float
    integer_matrices: int
    interval: Interval
    matmuls: int
    method: Method
    precision: Precision
    queue_seconds: float
    residual: float
    scale: float
    steps: int
    tolerance: float
    unconverged_matrices: int
    zero_matrices: int
    def __init__(self, steps: _Optional[int] = ..., matmuls: _Optional[int] = ..., scale: _Optional[float] = ..., interval: _Optional[_Union[Interval, _Mapping]] = ..., delta: _Optional[float] = ..., tolerance: _Optional[float] = ..., residual: _Optional[float] = ..., converged: bool = ..., unconverged_matrices: _Optional[int] = ..., zero_matrices: _Optional[int] = ..., precision: _Optional[_Union[Precision, str]] = ..., backend: _Optional[str] = ..., batch_size: _Optional[int] = ..., queue_seconds: _Optional[float] = ..., compute_seconds: _Optional[float] = ..., method: _Optional[_Union[Method, str]] = ..., integer_matrices: _Optional[int] = ...) -> None: ...

class ResultHeader(_message.Message):
    __slots__ = ["bytes", "code", "message", "reason", "report", "retryable"]
    BYTES_FIELD_NUMBER: _ClassVar[int]
    CODE_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    RETRYABLE_FIELD_NUMBER: _ClassVar[int]
    bytes: int
    code: int
    message: str
    reason: str
    report: Report
    retryable: bool
    def __init__(self, code: _Optional[int] = ..., message: _Optional[str] = ..., retryable: bool = ..., report: _Optional[_Union[Report, _Mapping]] = ..., bytes: _Optional[int] = ..., reason: _Optional[str] = ...) -> None: ...

class RetractOptions(_message.Message):
    __slots__ = ["method", "precision", "project", "step_size", "tolerance"]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    PRECISION_FIELD_NUMBER: _ClassVar[int]
    PROJECT_FIELD_NUMBER: _ClassVar[int]
    STEP_SIZE_FIELD_NUMBER: _ClassVar[int]
    TOLERANCE_FIELD_NUMBER: _ClassVar[int]
    method: Method
    precision: Precision
    project: bool
    step_size: float
    tolerance: float
    def __init__(self, step_size: _Optional[float] = ..., project: bool = ..., tolerance: _Optional[float] = ..., precision: _Optional[_Union[Precision, str]] = ..., method: _Optional[_Union[Method, str]] = ...) -> None: ...

class RetractRequest(_message.Message):
    __slots__ = ["name", "options", "point", "step"]
    NAME_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    POINT_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    name: str
    options: RetractOptions
    point: Tensor
    step: Tensor
    def __init__(self, point: _Optional[_Union[Tensor, _Mapping]] = ..., step: _Optional[_Union[Tensor, _Mapping]] = ..., options: _Optional[_Union[RetractOptions, _Mapping]] = ..., name: _Optional[str] = ...) -> None: ...

class RetractResponse(_message.Message):
    __slots__ = ["report", "tensor"]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    TENSOR_FIELD_NUMBER: _ClassVar[int]
    report: Report
    tensor: Tensor
    def __init__(self, tensor: _Optional[_Union[Tensor, _Mapping]] = ..., report: _Optional[_Union[Report, _Mapping]] = ...) -> None: ...

class Tensor(_message.Message):
    __slots__ = ["data", "dtype", "shape"]
    DATA_FIELD_NUMBER: _ClassVar[int]
    DTYPE_FIELD_NUMBER: _ClassVar[int]
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    data: bytes
    dtype: DType
    shape: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, dtype: _Optional[_Union[DType, str]] = ..., shape: _Optional[_Iterable[int]] = ..., data: _Optional[bytes] = ...) -> None: ...

class DType(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []

class Precision(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []

class Normalization(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []

class Method(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []

class Side(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []

class OperationKind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = []
