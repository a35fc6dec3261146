"""Scenario studies: strategies, sweeps, what-ifs and uncertainty, run in parallel and resumable."""
