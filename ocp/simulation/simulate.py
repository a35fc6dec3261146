"""`ocp.simulate`: run a model with its controls at their baselines."""

from ocp.model.model import ModelSource, load
from ocp.simulation.ode import run_policy
from ocp.simulation.trajectory import Trajectory


def simulate(model: ModelSource) -> Trajectory:
    """Integrate `model` with every control at its baseline, or where `with_values` holds it."""
    return run_policy(load(model))
