"""After training: lower bounds on top of a network, and its distance from exact."""
