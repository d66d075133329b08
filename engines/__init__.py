"""What runs a scenario. Each engine stands behind `interface.Engine`."""
