"""The command line: argument parsing and exit codes, no logic."""
