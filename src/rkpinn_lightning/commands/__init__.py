"""The commands of the command line. Each `run` takes the arguments, the command's name first.

A command's module reads its options before it imports anything that is slow to import, so that help and mistakes
are answered at once.
"""
