"""Files of flows, captures and size distributions."""
