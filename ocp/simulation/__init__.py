"""The model as CasADi functions; ODE, SDE and batch integration."""
