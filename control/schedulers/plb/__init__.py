"""PLB: a flow keeps to one path, and draws another when that stays congested."""
