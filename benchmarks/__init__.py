"""Speed and accuracy, measured side by side. `python -m benchmarks` rewrites the docs' figures."""

import os

# Every comparison is on one thread, so a baseline's linear algebra gets one too.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")
