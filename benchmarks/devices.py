"""Run the device tests and the call benchmark on CUDA or MPS. It fails if there is neither."""

import os
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parent.parent


def main() -> int:
    found = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    device = next((name for name, there in found.items() if there), None)
    if device is None:
        sys.exit(f"torch {torch.__version__} finds neither CUDA nor MPS, so nothing was tested.")
    # Deterministic mode needs this of cuBLAS before the first product.
    settings = {"CUBLAS_WORKSPACE_CONFIG": ":4096:8", **os.environ, "TORCHSEC_TEST_DEVICE": device}
    commands = (
        ["-m", "pytest", "-q", "tests/devices"],
        ["benchmarks/speed.py", "calls", "--device", device],
    )
    runs = [subprocess.run([sys.executable, *x], cwd=ROOT, env=settings) for x in commands]
    return int(any(run.returncode for run in runs))


if __name__ == "__main__":
    sys.exit(main())
