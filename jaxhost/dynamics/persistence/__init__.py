"""Who persists: growth when rare, and the risk of falling under a threshold."""
