"""The libraries as a user gets them, from outside the checkout."""

import os
import re
import shutil
import sys
import sysconfig

import pytest
import tomllib

import cans_client
from support.programs import BUILD, ROOT, run


def example(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_python_package_installs_from_a_wheel_and_from_git(repository, tmp_path):
    run(sys.executable, "-m", "build", "-w", "-o", tmp_path, repository / "client/python")
    run(sys.executable, "-m", "venv", tmp_path / "env")
    python, clean = tmp_path / "env/bin/python", {"PYTHONPATH": ""}
    program = "import cans_client; print(cans_client.Client().orthogonalize([[3, 4]]).round(6))"
    for source in (
        next(tmp_path.glob("*.whl")),
        f"git+file://{repository}#subdirectory=client/python",
    ):
        run(python, "-m", "pip", "install", "--no-compile", source, env=clean, timeout=280)
        done = run(python, "-c", program, env={**clean, "PATH": str(BUILD / "bin")}, cwd=tmp_path)
        assert done.stdout == "[[0.6 0.8]]\n"
        run(python, "-m", "pip", "uninstall", "-y", "cans-client", env=clean)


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


@pytest.mark.parametrize("package", ["absl", "Eigen3"])
def test_a_source_build_names_the_readmes_apt_line(package, tmp_path):
    missing = f"-DCMAKE_DISABLE_FIND_PACKAGE_{package}=ON"
    done = run("cmake", "-S", ROOT, "-B", tmp_path, "-DSKBUILD=2", missing, status=1)
    assert example("README.md", "sh")[0].splitlines()[0] in done.stderr


def test_both_routes_describe_one_package():
    whole, remote = (
        tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"]
        for folder in (".", "client/python")
    )
    for key in ("name", "requires-python", "dependencies", "optional-dependencies"):
        assert whole[key] == remote[key]
    assert whole["version"] == cans_client.__version__


@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    "route", ["find_package", pytest.param("FetchContent", marks=pytest.mark.slow)]
)
def test_a_cmake_project_builds_the_manuals_example(route, repository, server, tmp_path):
    shutil.copytree(ROOT / "tests/release/consumer", tmp_path, dirs_exist_ok=True)
    (tmp_path / "main.cc").write_text(example("docs/cpp.md", "cpp")[0])
    if route == "find_package":
        run("cmake", "--install", BUILD, "--prefix", tmp_path / "prefix")
        assert run(tmp_path / "prefix/bin/cansd", "--version").stdout
        setting = f"-DCMAKE_PREFIX_PATH={tmp_path}/prefix"
    else:
        setting = f"-DCANS_GIT=file://{repository}"
    run("cmake", "-GNinja", "-S", tmp_path, "-B", tmp_path / "build", "-DEXAMPLE=main.cc", setting)
    run("cmake", "--build", tmp_path / "build", timeout=800)
    assert run(tmp_path / "build/consumer", server.address).stdout == "0.6 0.8\n0.6 0.8\n"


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
