"""Importing this makes the checkout's two packages importable, whether or not any copy of them is installed."""

import importlib.util
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PROBLEMS = {
    "pushbox2d": "advt_problems.pushbox:Pushbox2D",
    "sensorplacement12": "advt_problems.sensor_placement:SensorPlacement12",
    "cartpole": "advt_problems.cartpole:CartPole",
}
"""By module, since only an installed package registers names."""

sys.path.insert(0, str(ROOT))
_spec = importlib.util.spec_from_file_location("advt_problems", ROOT / "problems" / "__init__.py")
assert _spec is not None
sys.modules["advt_problems"] = importlib.util.module_from_spec(_spec)
