"""Training jobs as a graph of computation and messages, which the simulators and the bound walk."""
