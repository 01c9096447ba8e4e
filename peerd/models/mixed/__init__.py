"""Random effects. Each cluster lies at one site, which integrates its effects out by itself."""
