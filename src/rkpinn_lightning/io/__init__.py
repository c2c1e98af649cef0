"""Files: configs, checkpoints and their migrations, the folders of runs, tables and pictures."""
