import pytest

import ocp


@pytest.mark.parametrize("values", [{}, {"eta_s": 2.5}, {"beta2": 2}])
def test_first_solution_does_not_profit_from_regrowth_that_its_last_interval_misses(values):
    solution = ocp.solve(ocp.load("sis").with_values(values))
    assert solution.history[0]["objective"] == pytest.approx(solution.objective, rel=1e-3)
