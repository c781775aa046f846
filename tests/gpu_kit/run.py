#!/usr/bin/env python3
"""Tests and times CANS on this machine's GPU, and writes gpu-report.md.

Run it with a Python of 3.12 or later that has PyTorch, NumPy, protobuf and grpcio. It needs no
network and no root, and installs only into its own folder.
"""

import argparse
import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

KIT = Path(__file__).resolve().parent
SITE = KIT / "installed"
PROGRAMS = SITE / "cans_server"
SECONDS_EACH = 290
NO_GPU = ("no NVIDIA driver", "no CUDA device", "the CUDA plug-in")


def parts(simulated):
    """Return each one's command, by its name."""
    pytest = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "not slow"]
    bench, flag = [sys.executable, "tests/bench/gpu.py"], ["--simulator"] * simulated
    plugin = [f"--cuda-plugin={PROGRAMS}/tests/cuda_sim/libcans_cuda_sim.so"] * simulated
    # The simulator would take too long over the two that are left out.
    engine = "*/cuda_sim:-*BothEndsForEvery*:*DoNotDrift*" if simulated else "*/cuda_gpu"
    covers = [sys.executable, "-m", "generated", "--device=cuda"]
    needing_a_gpu = {
        "trainer-tests": [*pytest, "tests/gpu"],
        "structured": [sys.executable, "-m", "structured", "--only-gpu", "--minutes=1"],
        "covers": [*covers, "--where=here", "--faults=2"],
        "covers-on-ranks": [*covers, "--where=ranks", "--faults=0", "--count=36"],
    }
    return {
        "self-test": [PROGRAMS / "bin/cansd", "--backend=cuda", "--self-test", *plugin],
        "cuda-tests": [PROGRAMS / "bin/core_test", f"--gtest_filter={engine}", "--gtest_brief=1"],
        "server-tests": [
            *pytest,
            "tests/e2e",
            "-k",
            "simulator" if simulated else "gpu and not simulator and not cpu",
        ],
        "kernel-tests": [*pytest, "tests/kernels", "--ignore=tests/kernels/test_compiled.py"],
        **({} if simulated else needing_a_gpu),
        "times": [*bench, "times", *flag],
        "kernel-times": [*bench, "kernels", *flag],
        "step-times": [*bench, "steps", *flag],
    }


def install():
    """Unpack the wheels, once, and return the environment that finds them."""
    if not SITE.exists():
        work = Path(tempfile.mkdtemp(dir=KIT))
        for wheel in KIT.glob("wheels/*.whl"):
            zipfile.ZipFile(wheel).extractall(work)
        shutil.copytree(KIT / "native", work / "cans_server", dirs_exist_ok=True)
        for program in work.glob("cans_server/bin/*"):
            program.chmod(0o755)
        work.rename(SITE)
    sys.path.insert(0, str(SITE))
    from cans_server import environment  # noqa: PLC0415 (it has just been installed)

    path = [str(SITE), str(KIT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])]
    own = {"PYTHONPATH": ":".join(path), "CANS_BUILD": str(PROGRAMS)}
    own |= {"CANS_TEST_DATA": f"{KIT}/tests/data", "TRITON_CACHE_DIR": f"{SITE}/triton-cache"}
    own["PYTORCH_NVML_BASED_CUDA_CHECK"] = (
        "1"  # The usual check starts CUDA, and then none may fork.
    )
    return {k: v for k, v in environment().items() if not k.startswith(("CANS_", "CANSD_"))} | own


def attempt(command, env, seconds=SECONDS_EACH):
    """Return whether it succeeded, and the end of what it printed."""
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(
            command, cwd=KIT, env=env, stdout=log, stderr=log, start_new_session=True
        )
        try:
            status, ending = process.wait(seconds), ""
        except subprocess.TimeoutExpired:
            status, ending = None, f"It was stopped after {seconds} seconds.\n"
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        log.seek(0)
        return status == 0, log.read()[-20_000:] + ending


def run_parts(commands, chosen, env, folder, seconds=SECONDS_EACH):
    """Return whether all passed. The report also keeps the parts that were run before."""
    passed = True
    (sections := folder / "sections").mkdir(exist_ok=True)
    for name in chosen:
        print(f"{name}: ", end="", flush=True)
        succeeded, text = attempt(commands[name], env, seconds)
        print(verdict := "passed" if succeeded else "FAILED", flush=True)
        body = text if succeeded and name.endswith("times") else f"```\n{text}```\n"
        (sections / name).write_text(f"## {name}: {verdict}\n\n{body}")
        done = [(sections / each).read_text() for each in commands if (sections / each).exists()]
        (folder / "gpu-report.md").write_text("\n".join(["# CANS on a GPU\n", *done]))
        passed &= succeeded
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts(False))} (default: all)")
    parser.add_argument("--simulator", action="store_true", help="try the kit itself, with no GPU")
    options = parser.parse_args()
    commands = parts(options.simulator)
    if unknown := set(options.parts) - commands.keys():
        parser.error(f"no part {unknown.pop()}")
    env = install()
    found, said = attempt(commands["self-test"], env)
    if not found and any(words in said for words in NO_GPU):
        print(
            f"There is no GPU to test. With --simulator, the kit runs without one.\n{said}", end=""
        )
        return 2
    passed = run_parts(commands, options.parts or commands, env, KIT)
    print(f"The report is {KIT / 'gpu-report.md'}. Please send it to the maintainers.")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
