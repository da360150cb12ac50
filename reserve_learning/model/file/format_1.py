"""Restate a model of format 1 in the current format. Its schedule does not change."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor


def migrate(header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Change both in place."""
    step, delay = pd.Timedelta(header["step"]), pd.Timedelta(header["delay"])
    rules = {name: header[name] for name in ("tau", "shortage_weight")}
    header |= {
        "rules": rules | {"delay_hours": delay / pd.Timedelta(hours=1)},
        "features": {},
        "memory": ["errors"] * header["recent_errors"],
        "forecaster": None,
        "largest_miss_mw": 0.0,
        "curve_names": [],
        "curves": [],
        "tails": [],
    }
    for part in ("times", "values"):
        tensors[f"memory.errors.{part}"] = tensors[f"memory.{part}"]
    # It knew no range in which any value is real, so that range is empty.
    limits = tensors["glitch_limits"]
    empty = limits.new_tensor([[torch.inf], [-torch.inf]]).expand_as(limits)
    tensors["glitch_limits"] = torch.cat([limits, empty])

    if (done := header["calibration"]) is None:
        return
    settings = done["calibrator"]
    kind, keys = {
        "split": ("Split", ()),
        "block": ("Block", ("block_hours",)),
        "online": ("OnlineFormat1", ("gain", "memory_days")),
    }[settings["kind"]]
    done |= {
        "calibrator": ["", kind, {key: settings[key] for key in keys}],
        "levels": {"tau": done["tau"]},
        "radii": {"level": [done["radius"], done["blind_radius"]]},
        "tails": [],
    }
    if settings["kind"] == "online":
        state = {
            "times": tensors["outcomes.times"],
            "outcomes": tensors["outcomes.values"],
            "lag": torch.tensor((delay + step).value),
            "unit": limits.new_tensor(done["unit"]),
        }
        tensors |= {f"state.level.{name}": value for name, value in state.items()}
        tensors["state.level.allowed"] = limits.new_tensor(1 - done["tau"])
        tensors["state.level.step"] = torch.tensor(step.value)
