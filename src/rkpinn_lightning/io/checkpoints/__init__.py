"""Checkpoints: the record of a run, reading it safely, migrations from released formats, and loading a solution."""
