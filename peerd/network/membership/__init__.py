"""Who is there: ordered streams on lossy links, liveness, and epochs."""
