"""Everything that depends on Lightning: the module, the data module, callbacks and optimisers."""
