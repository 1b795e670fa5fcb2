"""The engine that fits a ``FermionicARNN`` to a list of determinants."""
