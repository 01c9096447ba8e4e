"""The IndComp/IntSync loop and the three methods that run on it."""
