"""Economic dispatch of unbalanced distribution feeders, with a proof of how far it can be from the cheapest."""
