"""Pictures of solutions, of unknown functions, and of several solutions side by side."""
