"""Both overlays, given to a real API server on loopback. It has no node, so no pod runs."""

import contextlib
import json
import shutil
import subprocess

import pytest

from proxies.programs import free_port
from support.programs import ROOT, run, wait_until


@pytest.fixture(scope="module")
def kubectl(tmp_path_factory):
    if not shutil.which("kube-apiserver"):
        pytest.skip("Kubernetes was not run: it needs micromamba, or etcd and kube-apiserver")
    folder, (clients, peers, api) = tmp_path_factory.mktemp("api"), (free_port() for _ in range(3))
    run("openssl", "genrsa", "-out", key := folder / "accounts.key")
    (folder / "tokens").write_text("secret,admin,1,system:masters\n")
    store, cluster = (f"http://127.0.0.1:{port}" for port in (clients, peers))
    etcd = {
        "data-dir": folder / "etcd",
        "listen-client-urls": store,
        "advertise-client-urls": store,
        "listen-peer-urls": cluster,
        "initial-advertise-peer-urls": cluster,
        "initial-cluster": f"default={cluster}",
    }
    server = {
        "etcd-servers": store,
        "cert-dir": folder,
        "bind-address": "127.0.0.1",
        "advertise-address": "127.0.0.1",
        "endpoint-reconciler-type": "none",
        "secure-port": api,
        "token-auth-file": folder / "tokens",
        "service-account-issuer": "https://localhost",
        "service-account-key-file": key,
        "service-account-signing-key-file": key,
        "service-cluster-ip-range": "10.0.0.0/24",
    }
    command = ["kubectl", "--kubeconfig=/dev/null", f"--cache-dir={folder}", "--token=secret"]
    command += [
        f"--server=https://127.0.0.1:{api}",
        f"--certificate-authority={folder}/apiserver.crt",
    ]
    with contextlib.ExitStack() as stack, (folder / "log").open("w") as log:
        for program, flags in (("etcd", etcd), ("kube-apiserver", server)):
            arguments = [program, *(f"--{flag}={value}" for flag, value in flags.items())]
            stack.callback(stack.enter_context(subprocess.Popen(arguments, stderr=log)).kill)
        ready = [*command, "get", "--raw=/readyz"]
        wait_until(
            lambda: subprocess.run(ready, capture_output=True, check=False).returncode == 0, 120
        )
        yield lambda *arguments, **options: run(*command, *arguments, **options)


@pytest.mark.parametrize("overlay", ["cpu", "gpu"])
def test_it_is_accepted_under_restricted_pod_security(kubectl, overlay):
    kubectl("create", "namespace", overlay)
    kubectl("label", "namespace", overlay, "pod-security.kubernetes.io/enforce=restricted")
    kubectl("-n", overlay, "create", "serviceaccount", "default")
    strictly = ["-n", overlay, "--warnings-as-errors", "apply", "--validate=strict"]
    assert (
        kubectl(*strictly, "-k", ROOT / "deploy/kubernetes" / overlay).stdout.count("created") == 4
    )

    # No controller runs, so the pod is made here. Its admission is what enforces the level.
    deployment = json.loads(kubectl("-n", overlay, "get", "deployment/cans", "-o", "json").stdout)
    spec = deployment["spec"]["template"]["spec"]
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "cans"}, "spec": spec}
    kubectl(*strictly, "-f", "-", input=json.dumps(pod))
    pod["metadata"]["name"], spec["hostPID"] = "worse", True
    assert "PodSecurity" in kubectl(*strictly, "-f", "-", input=json.dumps(pod), status=1).stderr
