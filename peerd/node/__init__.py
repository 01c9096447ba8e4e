"""One peer's life: load, greet, solve, save."""
