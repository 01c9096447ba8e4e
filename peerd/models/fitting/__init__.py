"""From a site's rows to an objective, and from the solution to a model."""
