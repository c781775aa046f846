"""`cans bench`: what it counts and reports. Nothing here depends on how fast the server is."""

import csv
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest

from support.programs import CANS, Server, cans_json, run
from support.raw import pb

BRIEF = ["bench", "--duration=400ms", "--warmup=0", "--shape=16x24,3x8x8"]


@pytest.mark.parametrize("load", ["--concurrency=1,3", "--rate=50,100"])
@pytest.mark.parametrize(
    "what",
    [
        "--steps=5",
        "--exact",
        "--operation=retract",
        "--operation=polar --side=left",
        "--operation=nearest-rotation",
        "--operation=schedule",
        "--method=polynomial",
        "--normalization=frobenius --precision=f16 --degree=3",
        "--operation=schedule --method=fastest --precision=f32",
    ],
)
def test_each_operation_and_loop(any_server, what, load):
    brief = [*BRIEF[:-1], "--shape=24x24,3x8x8"] if "rotation" in what else BRIEF
    summary = cans_json(*brief, *what.split(), load, "--server", any_server.address)
    assert len(summary["levels"]) == 2
    assert (summary["errors"], summary["wrong_results"]) == (0, 0)
    assert (
        0
        < summary["latency_ms"]["p50"]
        <= summary["latency_ms"]["p95"]
        <= summary["latency_ms"]["p99"]
    )
    assert (summary["matrices_per_second"] > 0) == ("schedule" not in what)
    if "rate" in load:
        assert summary["requests"] in (40, 41)


def test_it_sends_what_the_optimizers_do_and_says_so():
    flags = ["bench", "--workload=experts", "--duration=1s", "--warmup=0"]
    with Server() as server:
        title = run(CANS, *flags, "--server", server.address).stdout.splitlines()[0]
        assert title.startswith("experts: orthogonalize in budget mode, fastest, of bf16;")
        assert "the server ran rational" in title
        assert server.metric("cans_matrices_total", method="polynomial") == 0
        work = cans_json(*BRIEF, "--method=polynomial", "--server", server.address)["work"]
        assert "the server ran polynomial" in work


def test_csv_and_poisson(server):
    done = run(
        CANS, *BRIEF, "--rate=200", "--arrivals=poisson", "--csv", "--server", server.address
    )
    (row,) = csv.DictReader(done.stdout.splitlines())
    assert 50 < int(row["requests"]) < 110
    assert float(row["compute_ms_p99"]) > 0


def test_clients_batch_across_connections_and_shapes():
    with Server("--max-batch-delay=100ms") as server:
        summary = cans_json(*BRIEF, "--shape=8x9", "--concurrency=12", "--server", server.address)
    assert summary["mean_batch_size"] > 2


@pytest.mark.parametrize("fault", ["wrong", "hung"])
def test_a_wrong_or_hung_server_fails_the_run(fault):
    def process(requests, _):
        for request in requests:
            head = pb.ResultHeader(bytes=len(request.data), report={"precision": "PRECISION_F32"})
            yield pb.ProcessResponse(id=request.id, header=head, data=request.data)

    def orthogonalize(request, context):
        while fault == "hung" and context.is_active():
            time.sleep(0.01)
        return pb.OrthogonalizeResponse(tensor=request.tensor)

    encode = lambda message: message.SerializeToString()  # noqa: E731
    handlers = {
        "Process": grpc.stream_stream_rpc_method_handler(
            process, pb.ProcessRequest.FromString, encode
        ),
        "Orthogonalize": grpc.unary_unary_rpc_method_handler(
            orthogonalize, pb.OrthogonalizeRequest.FromString, encode
        ),
    }
    liar = grpc.server(
        ThreadPoolExecutor(4),
        [grpc.method_handlers_generic_handler("cans.v1.Orthogonalizer", handlers)],
    )
    port = liar.add_insecure_port("127.0.0.1:0")
    liar.start()
    try:
        done = run(CANS, *BRIEF, "--timeout=2s", f"--server=127.0.0.1:{port}", status=4)
    finally:
        liar.stop(None)
    assert ("differs from the reference" if fault == "wrong" else "Deadline") in done.stderr
