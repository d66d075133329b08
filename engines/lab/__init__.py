"""The lab: Mininet, kernel TCP and P4 switches, in namespaces of its own."""
