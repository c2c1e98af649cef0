"""What a solution says, and how good it is: its values, errors, error estimate and histories."""
