"""The data plane, and p4c's output for it."""
