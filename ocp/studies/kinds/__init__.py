"""The kinds of study. Each module has `conduct(scenario, session)`, which returns its findings."""
