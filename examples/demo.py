"""Streams a real Muon update through cansd, and shows its singular values. Run: ./run demo."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
UPDATE = ROOT / "tests/data/momentum/step400_up.npy"
MODES = {
    "muon preset": ["--preset=muon"],
    "polynomial": ["--steps=5", "--method=polynomial"],
    "fastest": ["--steps=5", "--method=fastest"],
    "exact": [],
}
REPEATS = 9


def main() -> None:
    """Print one column of singular values for the input, and one for each mode."""
    flags = ["--listen=127.0.0.1:0", "--metrics-listen=off", "--log-format=json"]
    command = [str(ROOT / "build/bin/cansd"), *flags, "--exit-with-parent"]
    update = np.load(UPDATE)
    results = {"before": update / np.linalg.norm(update, 2)}
    halves = results["before"].astype(np.float16)  # An optimizer sends 16 bits too.
    reports = []
    with (
        subprocess.Popen(command, stderr=subprocess.PIPE) as server,
        tempfile.TemporaryDirectory() as folder,
    ):
        try:
            assert server.stderr is not None
            serving = next(r for r in map(json.loads, server.stderr) if "address" in r)
            print(f"\ncansd is at {serving['address']} ({serving['devices']})")
            for name, mode in MODES.items():
                given, out = Path(folder) / "in.npy", Path(folder) / "out.npy"
                np.save(given, update if name == "exact" else halves)
                call = [str(ROOT / "build/bin/cans"), "orthogonalize", str(given), f"--out={out}"]
                call += [f"--server={serving['address']}", "--json", *mode]
                runs = [json.loads(subprocess.check_output(call)) for _ in range(REPEATS)]
                reports.append(
                    min((r["tensors"][0] for r in runs), key=lambda r: r["compute_seconds"])
                )
                results[name] = np.load(out).astype(np.float32)
        finally:
            server.terminate()

    u, sigma, vt = np.linalg.svd(update.astype(np.float64), full_matrices=False)
    spectra = [np.linalg.svd(each, compute_uv=False) for each in results.values()]
    print(f"Singular values of a {update.shape[0]} x {update.shape[1]} Muon update\n")
    print(" " * 16 + "".join(f"{name:>15}" for name in results))
    for rank in np.linspace(0, len(vt) - 1, 9).astype(int):
        print(f"{f'number {rank + 1}':>16}" + "".join(f"{each[rank]:15.5f}" for each in spectra))
    # The update has a null direction, along which any unit vector is as right as the SVD's.
    kept = sigma > 1e-5 * sigma[0]
    misses = [(each @ vt.T - u)[:, kept] for each in results.values()]
    errors = [np.linalg.norm(miss) / kept.sum() ** 0.5 for miss in misses]
    print(f"\n{'error from SVD':>16}" + "".join(f"{error:15.5f}" for error in errors))
    print(f"{'method':>16}{'':15}" + "".join(f"{each['method']:>15}" for each in reports))
    products = ("i16" if each["integer_matrices"] else each["precision"] for each in reports)
    print(f"{'long products':>16}{'':15}" + "".join(f"{each:>15}" for each in products))
    times = "".join(f"{each['compute_seconds'] * 1e3:15.2f}" for each in reports)
    print(f"{'best time, ms':>16}{'':15}{times}")


if __name__ == "__main__":
    main()
