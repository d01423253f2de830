"""Property tests are seeded and quick; HYPOTHESIS_PROFILE=long makes them thorough."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

from hypothesis import HealthCheck, Phase, settings

# Shrinking a failure that costs a solve for each try would outlast CI.
common = {"phases": [Phase.explicit, Phase.generate]}
common |= {"deadline": None, "derandomize": True, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", max_examples=25, **common)
settings.register_profile("long", max_examples=2000, **common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))
