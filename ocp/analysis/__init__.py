"""Understanding a model before controlling it: R0, equilibria, bifurcation, Lyapunov checks, sensitivity."""
