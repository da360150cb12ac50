"""Train reserve margins through a network that PyPSA models, and linopy exports.

    pip install ".[benchmark]"
    python scripts/train_pypsa_layer.py

Three buses share an hour's load over rated lines. Each must hold up reserve on its own units,
against errors in its load and its wind. Reserve is dear in the south, so the trained set asks
for less there, at the same coverage.
"""

import logging
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import torch

import reserve_learning as rl

TAU = 0.95
BUSES = ["north", "centre", "south"]
UNITS = pd.DataFrame(
    [
        ("hydro", "north", 700, 8, 1),
        ("coal", "centre", 500, 25, 6),
        ("gas", "centre", 300, 45, 4),
        ("oil", "south", 450, 90, 30),
    ],
    columns=["name", "bus", "p_nom", "marginal_cost", "reserve_cost"],
).set_index("name")


def network_with_reserves(requirement: np.ndarray) -> pypsa.Network:
    """PyPSA's own dispatch, with a reserve for each unit and a requirement for each bus."""
    network = pypsa.Network()
    network.add("Carrier", "AC")
    network.add("Bus", BUSES)
    network.add("Load", BUSES, bus=BUSES, p_set=[200, 450, 400])
    network.add("Generator", UNITS.index, **UNITS.drop(columns="reserve_cost"))
    ends = {"bus0": BUSES, "bus1": [*BUSES[1:], BUSES[0]]}
    network.add("Line", ["a", "b", "c"], **ends, x=0.1, r=0.01, s_nom=[250, 200, 200])
    model = network.optimize.create_model(include_objective_constant=False)
    reserve = model.add_variables(lower=0, coords=[UNITS.index], name="reserve")
    model.add_constraints(model["Generator-p"] + reserve <= UNITS["p_nom"], name="headroom")
    for bus, megawatts in zip(BUSES, requirement, strict=True):
        own = reserve.loc[UNITS.index[UNITS["bus"] == bus]]
        model.add_constraints(own.sum() >= megawatts, name=f"reserve in {bus}")
    model.objective += (reserve * UNITS["reserve_cost"]).sum()
    return network


def exported(directions: pd.DataFrame) -> rl.RobustProgram:
    model = network_with_reserves(np.zeros(len(BUSES))).model
    # linopy names a row after its label.
    rows = {f"c{model.constraints[f'reserve in {bus}'].labels.item()}": bus for bus in BUSES}
    with tempfile.TemporaryDirectory() as folder:
        model.to_file(path := Path(folder, "dispatch.mps"))
        return rl.RobustProgram.from_mps(path, margins=rows, directions=directions)


def main() -> None:
    logging.disable(logging.INFO)
    series = [f"{what} {bus}" for what in ("load", "wind") for bus in BUSES]
    directions = pd.DataFrame(np.hstack([np.eye(3), -np.eye(3)]), BUSES, series)
    layer = rl.DispatchLayer(exported(directions))

    rng = np.random.default_rng(0)
    errors = rng.normal(0, [8, 18, 16, 35, 10, 25], (9000, 6)) + rng.normal(0, 4, (9000, 1))
    train, calibrate, test = torch.tensor(errors).split(3000)

    def report(name: str, factor: torch.Tensor) -> None:
        shape = rl.Ellipsoid(factor)
        radius = rl.conformal_radius(shape.score(calibrate), TAU)
        margins = shape.margins(layer.directions, radius)
        network = network_with_reserves(margins.numpy())
        network.optimize.solve_model(solver_options={"output_flag": False})
        np.testing.assert_allclose(layer(margins), network.objective, rtol=1e-9)
        coverage = (shape.score(test) <= radius).double().mean()
        held = ", ".join(f"{bus} {mw:.0f} MW" for bus, mw in zip(BUSES, margins, strict=True))
        print(
            f"{name:10}  {layer(margins):,.2f} $/h (PyPSA: {network.objective:,.2f})  "
            f"coverage {coverage:.3f}  {held}"
        )

    start = torch.linalg.cholesky(train.T.cov())
    report("covariance", start)
    change = torch.eye(6, dtype=torch.float64, requires_grad=True)
    objective = rl.ProfiledCost(layer, TAU, bandwidth=0.1, relative=True)
    optimiser = torch.optim.Adam([change], lr=0.03)
    for _ in range(200):
        optimiser.zero_grad()
        objective(rl.Ellipsoid(start @ change.tril()), train).backward()
        optimiser.step()
    report("trained", start @ change.detach().tril())


if __name__ == "__main__":
    main()
