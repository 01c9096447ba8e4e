"""What a study's columns are, and how each site's file becomes them.

`entries` has the codebook and `site_map` a site's map. `site_table` reads a file through both.
"""
