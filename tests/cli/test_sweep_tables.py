"""How jobs' results are grouped, for each kind of swept key."""

import pandas as pd
import pytest

from reserve_learning.cli.sweep import Record, conclude, records

FIGURES = ("uncertainty_cost", "saving", "reserve_mw", "shortfall_mw", "coverage", "adequacy")


@pytest.fixture
def summarise(tmp_path):
    """Conclude a sweep of jobs, each given as its overrides and the columns of its results."""

    def summary(*jobs):
        for number, (overrides, columns) in enumerate(jobs):
            folder = tmp_path / str(number)
            Record("now", number, overrides.split(), ended=True, error=None).write(folder)
            usual = {"method": ["a"], "tau": 0.95, "seed": 0, "cost": float(number)}
            table = pd.DataFrame(usual | dict.fromkeys(FIGURES, 0.5) | columns)
            table.to_csv(folder / "results.csv", index=False)
        assert conclude(tmp_path, records(tmp_path, "now"), tables=True) == 0
        return pd.read_csv(tmp_path / "summary.csv")

    return summary


def test_settings_are_kept_apart_and_seeds_are_pooled(summarise):
    summary = summarise(
        *(
            (f"dispatch={dispatch} tau={tau} seed={seed}", {"tau": float(tau), "seed": seed})
            for dispatch in ("coupled", "decoupled")
            for tau in ("0.90", "0.99")
            for seed in range(3)
        )
    )
    assert summary.columns[:4].tolist() == ["dispatch", "tau", "method", "runs"]
    assert summary["dispatch"].tolist() == ["coupled"] * 2 + ["decoupled"] * 2
    assert summary["cost_mean"].tolist() == [1, 4, 7, 10]
    assert summary["cost_std"].tolist() == [1] * 4


def test_a_method_in_two_lists_does_not_count_as_two_seeds(summarise):
    summary = summarise(
        ("methods=[a,b]", {"method": ["a", "b"]}), ("methods=[a,c]", {"method": ["a", "c"]})
    )
    assert summary["methods"].tolist() == ["[a,b]", "[a,b]", "[a,c]", "[a,c]"]
    assert summary["runs"].tolist() == [1] * 4


def test_shapes_trained_for_different_levels_are_kept_apart(summarise):
    summary = summarise(
        *((f"tau={tau} taus=[0.99]", {"method": "a", "tau": [tau, 0.99]}) for tau in (0.9, 0.95))
    )
    assert summary["swept_tau"].tolist() == [0.9, 0.9, 0.95, 0.95]
    assert summary["tau"].tolist() == [0.9, 0.99, 0.95, 0.99]


def test_levels_by_direction_are_shown_as_they_were_set(summarise, capsys):
    columns = {"tau": 0.89, "tau_up": 0.99, "tau_down": 0.9, "adequacy_up": 0.97}
    summarise(*((f"seed={seed}", columns | {"uncovered_mw": seed}) for seed in (1, 3)))
    head, row = capsys.readouterr().out.strip().splitlines()[:2]
    assert head.split()[:4] == ["method", "tau_up", "tau_down", "runs"]
    assert row.endswith("0.9700 +- 0.0000  2.00 +- 1.41")


def test_a_saving_is_blank_if_any_seed_has_none(summarise):
    summary = summarise(("data.seed=0", {}), ("data.seed=1", {"saving": None}))
    assert summary["runs"].tolist() == [2]
    assert summary["saving_mean"].isna().all()


def test_no_table_outlives_a_sweep_whose_jobs_all_fail(summarise, tmp_path, capsys):
    summarise(("seed=0", {}), ("seed=1", {}))
    Record("later", 0, ["seed=5"]).write(tmp_path / "0")
    assert conclude(tmp_path, records(tmp_path, "later"), tables=True) == 1
    assert not any(tmp_path.glob("*.csv"))
    assert "job 0 (seed=5): The job was stopped" in capsys.readouterr().err
