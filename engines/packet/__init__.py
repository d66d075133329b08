"""Packet by packet, with the compiled P4 pipeline at every hop."""
