"""The ways in which ``solve`` trains a state, and the choice among them."""

# The values of `model`.
ENGINES = ARNN, BACKFLOW = "arnn", "backflow"
