"""What an analyst may ask of standing sites, one kind to a file. `study/analyses.py` lists them."""
