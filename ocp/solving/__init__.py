"""Solve and compare: pick the method, and check the result."""
