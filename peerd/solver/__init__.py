"""The IndComp/IntSync loop and the methods that run on it."""
