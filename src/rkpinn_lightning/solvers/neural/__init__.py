"""The solvers that train a network: by gradients, or by Levenberg–Marquardt."""
