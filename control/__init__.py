"""Routes, schedulers, the loop around them, and the P4Runtime client."""
