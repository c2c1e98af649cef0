"""The Galerkin form of the direct solve: the residual is tested against the basis, and not squared."""
