"""The design: which columns a model has, and the checks of the arguments that say so."""
