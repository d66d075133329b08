"""What the controller says to hosts on a switch's behalf. Nothing here does I/O."""
