"""The fabric as a graph: generators, shortest paths, failures and the Mininet Topo."""
