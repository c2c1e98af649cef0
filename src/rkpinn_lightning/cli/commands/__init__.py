"""The work of each command. A module's `run` takes the options that `cli/options.py` has read for it."""
