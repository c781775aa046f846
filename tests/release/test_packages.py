"""The libraries as a user gets them, from outside the checkout."""

import os
import re
import shutil
import sys
import sysconfig

import numpy as np
import pytest
import tomllib

import cans_client
from support.linalg import polar
from support.manual import example
from support.programs import BUILD, ROOT, run


def test_the_python_package_installs_from_a_wheel_and_from_git(repository, tmp_path, server):
    run(sys.executable, "-m", "build", "-w", "-o", tmp_path, repository / "client/python")
    run(sys.executable, "-m", "venv", tmp_path / "env")
    python, clean = tmp_path / "env/bin/python", {"PYTHONPATH": ""}
    program = "import cans_client; print(cans_client.Client().orthogonalize([[3, 4]]).round(6))"
    for source in (
        next(tmp_path.glob("*.whl")),
        f"git+file://{repository}#subdirectory=client/python",
    ):
        run(python, "-m", "pip", "install", "--no-compile", source, env=clean, timeout=280)
        done = run(python, "-c", program, env=clean | {"CANS_SERVER": server.address}, cwd=tmp_path)
        assert done.stdout == "[[0.6 0.8]]\n"
        run(python, "-m", "pip", "uninstall", "-y", "cans-client", env=clean)


def test_the_readmes_trainer_runs_with_no_compiler_and_no_server(repository, tmp_path):
    install = "-m", "pip", "install", "--no-compile", "--no-deps", "--target", tmp_path
    run(sys.executable, *install, repository / "client/python")
    program = example("README.md", "python")[0] + "assert loss < 0.5\n"
    program += "import cans_client; print(cans_client._engine.AVAILABLE)"
    done = run(sys.executable, "-c", program, env={"PYTHONPATH": "", "PATH": ""}, cwd=tmp_path)
    assert done.stdout.endswith("False\n")


@pytest.mark.timeout(900)
@pytest.mark.parametrize("route", ["folder", pytest.param("git", marks=pytest.mark.slow)])
def test_the_readmes_trainer_runs_after_one_install_with_no_server(route, repository, tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "env")
    python, clean = tmp_path / "env/bin/python", {"PYTHONPATH": ""}
    (packages,) = (tmp_path / "env/lib").glob("*/site-packages")
    (packages / "torch.pth").write_text(sysconfig.get_path("purelib"))  # Saves a download.
    source = f"git+file://{repository}" if route == "git" else repository
    run(python, "-m", "pip", "install", "--no-compile", source, env=clean, timeout=800)
    program = example("README.md", "python")[0] + "assert loss < 0.5\n"
    program += "import cans_client; print(cans_client.Client().orthogonalize([[3, 4]]).round(6))"
    done = run(python, "-c", program, env={**clean, "PATH": ""}, cwd=tmp_path)
    assert done.stdout.endswith("[[0.6 0.8]]\n")
    (extension,) = packages.glob("cans_client/_engine/*.so")
    assert run("nm", "-Dj", "--defined-only", extension).stdout.split() == ["PyInit__native"]
    if "CANS_ABSEIL_ARCHIVE" in os.environ:
        assert "absl" not in run("readelf", "-d", extension).stdout
    (record,) = packages.glob("cans_client-*.dist-info")
    assert record.name == f"cans_client-{cans_client.__version__}.dist-info"


def refusal(folder, *flags, **env):
    """What CMake says, on one line, when it is run as pip would."""
    done = run("cmake", "-S", ROOT, "-B", folder, "-DSKBUILD=2", *flags, env=env, status=1)
    assert done.stderr.count("CMake Error") == 1
    return " ".join(done.stderr.split())


def test_all_that_a_source_build_lacks_is_in_one_message(tmp_path):
    flags = [f"-DCMAKE_DISABLE_FIND_PACKAGE_{name}=ON" for name in ("Eigen3", "Python")]
    message = refusal(tmp_path, *flags, CANS_ABSEIL_ARCHIVE="absent.tar.gz")
    for remedy in ("python3-dev", "cmeel-eigen", "absent.tar.gz", "libabsl-dev", "client/python"):
        assert remedy in message


def test_an_archive_that_is_not_the_pinned_one_is_not_unpacked(tmp_path):
    archive = shutil.make_archive(tmp_path / "other", "gztar", ROOT / "cmake")
    assert "is not version 2024" in refusal(tmp_path / "build", CANS_ABSEIL_ARCHIVE=archive)
    assert not list(tmp_path.glob("build/abseil/*"))


def test_a_compiler_that_is_missing_or_too_old_is_named(tmp_path):
    assert "A C++ compiler: GCC 12" in refusal(tmp_path / "none", CXX="/bin/false")
    old = refusal(tmp_path / "old", CXX="g++", CXXFLAGS="-U__GNUC__ -D__GNUC__=11")
    assert re.search(r"GCC 12 or Clang 14, or later: \S+ is GNU 11", old)


def test_both_routes_describe_one_package():
    whole, remote = (
        tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"]
        for folder in (".", "client/python")
    )
    for key in ("name", "requires-python", "dependencies", "optional-dependencies"):
        assert whole[key] == remote[key]


def test_the_files_that_cannot_read_the_version_repeat_it():
    for name in ["Dockerfile", "docs/deployment.md", *ROOT.glob("deploy/kubernetes/?pu/kust*")]:
        copies = re.findall(r"(?:version=|cans:|newTag: )(\d[\d.]+)", (ROOT / name).read_text())
        assert set(copies) == {cans_client.__version__}, name


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "route", ["find_package", pytest.param("FetchContent", marks=pytest.mark.slow)]
)
def test_a_cmake_project_builds_the_manuals_example(route, repository, server, tmp_path):
    shutil.copytree(ROOT / "tests/release/consumer", tmp_path, dirs_exist_ok=True)
    (tmp_path / "main.cc").write_text(example("docs/cpp.md", "cpp")[0])
    (tmp_path / "with_eigen.cc").write_text(example("docs/cpp.md", "cpp")[1])
    if route == "find_package":
        run("cmake", "--install", BUILD, "--prefix", tmp_path / "prefix")
        assert run(tmp_path / "prefix/bin/cansd", "--version").stdout
        setting = f"-DCMAKE_PREFIX_PATH={tmp_path}/prefix"
    else:
        setting = f"-DCANS_GIT=file://{repository}"
    run("cmake", "-GNinja", "-S", tmp_path, "-B", tmp_path / "build", "-DEXAMPLE=main.cc", setting)
    run("cmake", "--build", tmp_path / "build", timeout=800)
    assert run(tmp_path / "build/consumer", server.address).stdout == "0.6 0.8\n0.6 0.8\n"
    printed = np.loadtxt(run(tmp_path / "build/with_eigen").stdout.splitlines())
    assert np.allclose(printed.reshape(2, 2, 3), polar([[3, 8, 4], [4, -6, -3]]), atol=1e-5)


def test_the_engine_is_found_without_grpc(tmp_path):
    run("cmake", "--install", BUILD, "--prefix", tmp_path / "prefix", "--component", "dev")
    lines = ["cmake_minimum_required(VERSION 3.25)", "project(own CXX)"]
    lines += ["find_package(cans REQUIRED COMPONENTS core)", "add_executable(own own.cc)"]
    (tmp_path / "CMakeLists.txt").write_text(
        "\n".join([*lines, "target_link_libraries(own cans::core)"])
    )
    (tmp_path / "own.cc").write_text(
        "#include <cans/engine.h>\nint main() { cans::Engine engine; }"
    )
    absent = [f"-DCMAKE_DISABLE_FIND_PACKAGE_{name}=ON" for name in ("gRPC", "Protobuf")]
    run(
        "cmake",
        "-GNinja",
        "-Bbuild",
        f"-DCMAKE_PREFIX_PATH={tmp_path}/prefix",
        *absent,
        cwd=tmp_path,
    )
    run("cmake", "--build", tmp_path / "build")
    run(tmp_path / "build/own")


def test_the_manuals_python_examples_run(tmp_path):
    pages = ["README.md", "docs/python.md", "client/python/README.md"]
    blocks = [block for page in pages for block in example(page, "python")]
    assert len(blocks) >= len(pages)
    env = {"PATH": f"{BUILD}/bin:{os.environ['PATH']}", "PYTHONPATH": f"{ROOT}/client/python/src"}
    run(sys.executable, "-c", f"for block in {blocks!r}: exec(block, {{}})", env=env, cwd=tmp_path)


def test_the_manuals_commands_run(tmp_path):
    shutil.copy(ROOT / "tests/data/momentum/step50_up.npy", tmp_path / "update.npy")
    lines = [line for block in example("docs/cli.md", "sh") for line in block.splitlines()]
    assert lines
    run(
        "sh",
        "-ec",
        "\n".join(lines),
        env={"PATH": f"{BUILD}/bin:{os.environ['PATH']}"},
        cwd=tmp_path,
    )
