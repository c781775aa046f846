"""Packs programs with the conda libraries that they need, so that they run where there are none.

Usage: bundle.py wheel BUILD FOLDER   writes the cans-server wheel into FOLDER
       bundle.py tests BUILD FOLDER   writes the files that the GPU kit adds to that wheel's
"""

import json
import os
import platform
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CONDA = Path(os.environ["CONDA_PREFIX"]).resolve()
VERSION = runpy.run_path(f"{ROOT}/client/python/src/cans_client/_version.py")["__version__"]
PROGRAMS = ["bin/cansd", "bin/cans", "lib/cans/libcans_cuda.so"]
TESTS = ["bin/core_test", "tests/cuda_sim/libcans_cuda_sim.so"]
METADATA = f"""\
Metadata-Version: 2.1
Name: cans-server
Version: {VERSION}
Summary: cansd and cans, the server and command line of the CANS matrix orthogonalization service
Requires-Python: >=3.8
Provides-Extra: cuda
Requires-Dist: nvidia-cublas>=13.8.2.12,<14; extra == "cuda"
"""


def output(*command: object) -> str:
    """Run it, and return what it prints."""
    return subprocess.run(
        [*map(str, command)], check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def needed(build: Path, names: list[str]) -> dict[str, Path]:
    """Return those files and conda's libraries for them, by where each is to lie."""
    files = {name: build / name for name in names if (build / name).exists()}
    for name, path in re.findall(r"(\S+) => (/\S+)", output("ldd", *files.values())):
        if Path(path).resolve().is_relative_to(CONDA):
            files[f"lib/{name}"] = Path(path).resolve()
    return files


def place(files: dict[str, Path], folder: Path) -> None:
    """Copy them. Each looks in `lib` first, whatever a cluster's modules have put on the path."""
    for name, source in files.items():
        (copy := folder / name).parent.mkdir(parents=True, exist_ok=True)
        output("strip", "--strip-unneeded", "-o", copy, source)
        way = os.path.relpath(folder / "lib", copy.parent)
        output("patchelf", "--force-rpath", "--set-rpath", f"$ORIGIN/{way}", copy)


def copy_licenses(libraries: set[Path], folder: Path) -> None:
    """Copy those of the packages that the libraries are from."""
    for record in CONDA.glob("conda-meta/*.json"):
        package = json.loads(record.read_text())
        if libraries & {CONDA / name for name in package["files"]}:
            (own := folder / package["name"]).mkdir(parents=True)
            (own / "SPDX").write_text(f"{package['version']}: {package['license']}\n")
            for path in Path(package["extracted_package_dir"]).glob("info/licenses"):
                shutil.copytree(path, own, dirs_exist_ok=True)


def wheel(build: Path, folder: Path) -> None:
    """Its tag names the newest glibc that any file in it needs."""
    files = needed(build, PROGRAMS)
    glibc = max(map(int, re.findall(r"GLIBC_2\.(\d+)", output("objdump", "-T", *files.values()))))
    tag = f"py3-none-manylinux_2_{glibc}_{platform.machine()}"
    with tempfile.TemporaryDirectory() as work:
        place(files, package := Path(work, "cans_server"))
        shutil.copy(ROOT / "server/launcher.py", package / "__init__.py")
        (info := Path(work, f"cans_server-{VERSION}.dist-info")).mkdir()
        copy_licenses(set(files.values()), info / "licenses")
        (info / "METADATA").write_text(METADATA)
        (info / "WHEEL").write_text(f"Wheel-Version: 1.0\nRoot-Is-Purelib: false\nTag: {tag}\n")
        scripts = "[console_scripts]\ncansd = cans_server:cansd\ncans = cans_server:cans\n"
        (info / "entry_points.txt").write_text(scripts)
        print(output(sys.executable, "-m", "wheel", "pack", "-d", folder, work), end="")


def tests(build: Path, folder: Path) -> None:
    """Leave out the libraries that the wheel has."""
    known = needed(build, PROGRAMS)
    place({name: path for name, path in needed(build, TESTS).items() if name not in known}, folder)


if __name__ == "__main__":
    {"wheel": wheel, "tests": tests}[sys.argv[1]](*map(Path, sys.argv[2:]))
