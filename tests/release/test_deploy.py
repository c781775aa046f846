"""The deployment files, against their schemas and the real binaries."""

import re
import sys
from pathlib import Path

import pytest
import yaml

from support.programs import CANS, CANSD, ROOT, run

TOOLS = Path(sys.executable).parent
MIB = 1 << 20


def check_flags(program, arguments):
    """Values are checked too. --help stops the program once they have all been parsed."""
    listed = run(program, *[a for a in arguments if not a.startswith("-")], "--help").stdout
    for flag in re.findall(r"--[a-z-]+", " ".join(arguments)):
        assert re.search(rf"{flag}\b(?!-)", listed), flag
    if program == CANSD:
        assert "not expected: --last" in run(program, *arguments, "--last", status=2).stderr


def memory_needed(arguments):
    (gib,) = re.findall(r"--memory-budget=(\d+)GiB", " ".join(arguments))
    return (1.25 * 1024 * int(gib) + 128) * MIB


@pytest.mark.parametrize("overlay", ["cpu", "gpu"])
def test_kubernetes(overlay, tmp_path):
    rendered = run(TOOLS / "kubectl", "kustomize", ROOT / "deploy/kubernetes" / overlay).stdout
    (tmp_path / "all.yaml").write_text(rendered)
    objects = {each["kind"]: each for each in yaml.safe_load_all(rendered)}
    verdicts = run(TOOLS / "kubernetes-validate", "--strict", tmp_path / "all.yaml").stdout
    assert verdicts.count("passed for resource") == len(objects) == 4

    pod = objects["Deployment"]["spec"]["template"]
    assert objects["Service"]["spec"]["selector"].items() <= pod["metadata"]["labels"].items()
    (container,) = pod["spec"]["containers"]
    check_flags(CANSD, container["args"])
    assert (
        f"--health-listen=0.0.0.0:{container['readinessProbe']['grpc']['port']}"
        in container["args"]
    )
    limit = int(container["resources"]["limits"]["memory"].removesuffix("Mi")) * MIB
    assert limit >= memory_needed(["--memory-budget=8GiB"])  # The largest default.
    assert not any("memory-budget" in argument for argument in container["args"])
    assert objects["Deployment"]["spec"]["strategy"]["rollingUpdate"]["maxSurge"] == 0


def test_compose():
    path = ROOT / "docker-compose.yml"
    run(TOOLS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", path)
    services = yaml.safe_load(path.read_text())["services"]
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all((ROOT / volume.split(":")[0]).exists() for volume in service.get("volumes", []))
    check_flags(CANS, services["load"]["command"])
    for service in (services["cansd"], services["cansd-gpu"]):
        check_flags(CANSD, service["command"])
        assert int(service["mem_limit"].removesuffix("m")) * MIB >= memory_needed(
            service["command"]
        )


def test_a_config_file_overrides_the_image(tmp_path):
    dockerfile = (ROOT / "Dockerfile").read_text()
    (variable, path), *others = re.findall(r"(CANSD_[A-Z_]+)=(\S+)", dockerfile)
    assert not others
    env = {variable: str(ROOT / re.search(rf"COPY (\S+) {path}", dockerfile)[1])}
    assert '"0.0.0.0:50051"' in run(CANSD, "--check-config", "--insecure", env=env).stdout
    (tmp_path / "mine.toml").write_text('listen = "127.0.0.1:7"')
    printed = run(CANSD, "--check-config", "--config", tmp_path / "mine.toml", env=env).stdout
    assert '"127.0.0.1:7"' in printed


def test_the_unit_sets_nothing_itself_and_can_reach_keys_and_a_socket():
    unit = (ROOT / "deploy/systemd/cansd.service").read_text()
    keys = set(re.findall(r"^(\w+)=", unit, re.MULTILINE))
    assert {"LoadCredential", "RuntimeDirectory", "ExecReload"} <= keys
    assert "Environment" not in keys


def test_prometheus():
    run("promtool", "check", "config", ROOT / "deploy/prometheus/prometheus.yml")
    tests = Path(__file__).with_name("alerts_test.yml")
    run("promtool", "test", "rules", tests)
    alerts = re.findall(r"alert: (\w+)", (ROOT / "deploy/prometheus/alerts.yml").read_text())
    assert set(alerts) == set(re.findall(r"alertname: (\w+)", tests.read_text()))


def test_the_manual_lists_every_flag_of_cansd():
    flags = set(re.findall(r"--[a-z-]+", run(CANSD, "--help").stdout)) - {"--help", "--version"}
    assert flags <= set(re.findall(r"`(--[a-z-]+)", (ROOT / "docs/operations.md").read_text()))
