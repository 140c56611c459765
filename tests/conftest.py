import os
import tempfile
from pathlib import Path

# Set before JAX is imported, and inherited by the commands that the tests start.
_cache = Path(tempfile.gettempdir()) / "jaxhost-test-kernels"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_cache))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ["MPLBACKEND"] = "Agg"

from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
