"""What the packet and flow engines share: their inputs, clock and control loop."""
