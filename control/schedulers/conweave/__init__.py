"""ConWeave: rerouting within a flow, with the order restored at the destination leaf."""
