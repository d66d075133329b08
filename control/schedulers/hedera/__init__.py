"""Hedera (Al-Fares et al., NSDI 2010), and OVS-Hedera: a central scheduler places elephants."""
