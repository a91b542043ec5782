"""`python benchmarks/scoreboard`"""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    # The stored seconds are for one thread. The libraries read these when they are imported.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Last, so that PYTHONPATH can name another release's torchsec and benchmarks.
    sys.path.append(str(Path(__file__).resolve().parents[1]))

    from scoreboard.cli import main

    main()
