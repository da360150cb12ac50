import pytest

import reserve_learning as rl


@pytest.fixture(scope="session")
def program(small_system):
    return rl.zonal_program(small_system)


@pytest.fixture(scope="session")
def cuts(small_history):
    """The times at which calibration and the test begin."""
    return small_history.forecast.index[[2400, 3200]]


@pytest.fixture(scope="session")
def parts(small_history, cuts):
    """The rows to fit, calibrate and test on."""
    return [small_history.between(*ends) for ends in ((None, cuts[0]), cuts, (cuts[1], None))]


@pytest.fixture(scope="session")
def contextual(parts, program, quick):
    """A contextual polytope with recent errors, not yet calibrated."""
    model = rl.fit(parts[0], program, quick("contextual_polytope", 100))
    assert not model.provenance["curves"]["contextual"]["kept_start"]
    return model


@pytest.fixture(scope="session")
def changed():
    """A copy of a history with some actuals or forecasts replaced."""

    def change(history, rows, value, side="actual", column=slice(None)):
        frames = {"forecast": history.forecast.copy(), "actual": history.actual.copy()}
        frames[side].iloc[rows, column] = value
        return rl.History(**frames, timezone=history.timezone)

    return change
