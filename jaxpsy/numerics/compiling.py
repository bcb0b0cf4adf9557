"""The compiler's options for functions that take far longer to compile than to run."""

from typing import Any

import jax

# These about halve the time to compile. Small arrays run no slower, and large ones by a third.
LIGHT_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):  # later releases have only the newer code generator
    LIGHT_OPTIONS["xla_cpu_use_fusion_emitters"] = False

# XLA sets up each call to its YNNPACK library at the first run, which takes about a millisecond,
# and the library is slow to add up columns.
NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""} if jax.__version_info__ < (0, 11) else {}
