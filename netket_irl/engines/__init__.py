"""The ways in which ``solve`` trains a state, and the choice among them."""
