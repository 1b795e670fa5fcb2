"""One interface, three ways to take a step: sampled, full sum and tree."""
