"""The ways of minimising the loss, and the results that they give. Nothing here imports Lightning."""
