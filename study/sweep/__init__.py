"""Many runs of one scenario, over any parameters and seeds."""
