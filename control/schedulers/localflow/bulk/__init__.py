"""The steady packing of thousands of flows, as arrays.

Each file does what its namesake in the folder above does flow by flow, with the same arithmetic in
the same order. A test holds the two to the same plans.
"""
