"""The codebook: the columns that a study has, and the values that each may hold."""
