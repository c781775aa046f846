"""The standard gRPC health check, through Google's own stubs."""

from grpc_health.v1 import health_pb2, health_pb2_grpc

SERVING, NOT_SERVING = (
    health_pb2.HealthCheckResponse.SERVING,
    health_pb2.HealthCheckResponse.NOT_SERVING,
)


def health(connection, service=""):
    request = health_pb2.HealthCheckRequest(service=service)
    return health_pb2_grpc.HealthStub(connection).Check(request, timeout=30).status


def watch_health(connection):
    updates = health_pb2_grpc.HealthStub(connection).Watch(
        health_pb2.HealthCheckRequest(), timeout=60
    )
    return (update.status for update in updates)
