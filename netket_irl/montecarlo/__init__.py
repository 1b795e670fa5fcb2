"""The floor under all sampling: a state's amplitudes, an operator's rows, an energy.

It knows no driver, model or kernel. Those that have compiled code offer it.
"""
