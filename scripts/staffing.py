"""The layer outside power systems: staff a call centre against errors in the forecast of calls.

    python scripts/staffing.py

Three queues take calls by phone and by chat. Each queue needs enough agent-hours for its forecast
plus a margin. Specialists are cheap but few; generalists can be assigned to any queue.
"""

import numpy as np
import pandas as pd
import torch

import reserve_learning as rl

QUEUES = ["billing", "technical", "sales"]
TAU = 0.95

# The variables are specialist hours for each queue, then generalist hours for each.
staffed = np.hstack([np.eye(3), np.eye(3)])
program = rl.RobustProgram(
    cost=[22, 35, 25, 40, 48, 40],
    directions=np.kron(np.eye(3), [0.15, 0.05]),  # hours for one more call, or one more chat
    robust_matrix=-staffed,  # forecast + margin <= staffed
    robust_bound=[-120, -200, -80],
    matrix=[[0, 0, 0, 1, 1, 1]],
    upper=150,
    row_names=["generalist hours"],
    bounds=(0, [130, 210, 100, np.inf, np.inf, np.inf]),
    shortage_cost=200,
    labels=pd.DataFrame({"kind": "up", "element": QUEUES}, index=QUEUES),
    tables={"hours": rl.Readout(QUEUES, "variables", staffed)},
)
layer = rl.DispatchLayer(program)

# Simulated errors of the six forecasts: some noise of their own, and a busy day that lifts all.
rng = np.random.default_rng(0)
errors = rng.normal(0, [60, 120, 90, 200, 50, 80], (9000, 6)) + rng.normal(0, 40, (9000, 1))
train, calibrate, test = torch.tensor(errors).split(3000)


def report(name: str, factor: torch.Tensor) -> None:
    shape = rl.Ellipsoid(factor)
    radius = rl.conformal_radius(shape.score(calibrate), TAU)
    plan = layer.solve(shape.margins(layer.directions, radius))
    coverage = (shape.score(test) <= radius).double().mean()
    hours = ", ".join(f"{queue} {value:.0f} h" for queue, value in plan.hours.items())
    print(f"{name:10}  ${plan.cost:,.0f} a day  coverage {coverage:.3f}  {hours}")


start = torch.linalg.cholesky(train.T.cov())
report("covariance", start)

change = torch.eye(6, dtype=torch.float64, requires_grad=True)
objective = rl.ProfiledCost(layer, TAU, bandwidth=0.1, relative=True)
optimiser = torch.optim.Adam([change], lr=0.03)
for _ in range(200):
    optimiser.zero_grad()
    objective(rl.Ellipsoid(start @ change.tril()), train).backward()
    optimiser.step()
report("learned", start @ change.detach().tril())
