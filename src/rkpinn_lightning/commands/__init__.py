"""The commands of the command line. Each `run` takes the arguments, the command's name first."""
