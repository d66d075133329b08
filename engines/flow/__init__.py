"""Flow by flow, at max-min fair rates."""
