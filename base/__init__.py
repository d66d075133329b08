"""What every layer shares: errors, units, specs, text files and the C compiler."""
