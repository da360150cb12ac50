import pandas as pd

from reserve_learning.cli.main import main


def test_elias_rule_never_holds_less_than_the_dimensioning_incident(small_history, tmp_path):
    """The errors are some tens of MW and the trips are rare, so the level alone asks for little."""
    line = ["compare", "experiment=elia", "methods=[percentile]", "system.generation=[wind]"]
    for side in ("forecast", "actual"):
        getattr(small_history, side).to_csv(tmp_path / f"{side}.csv")
        line.append(f"data.{side}={tmp_path / side}.csv")
    assert main([*line, "report=false", f"out={tmp_path / 'run'}"]) == 0
    schedule = pd.read_csv(tmp_path / "run/schedules/percentile.csv")
    assert (schedule["up_mw"].min(), schedule["down_mw"].min()) == (1000, 700)
