"""Studies, each of which calls the forward solve many times: inverse problems and families."""
