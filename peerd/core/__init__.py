"""What every wing needs: errors, limits, logging, text, vectors, files, threads and the kernels.

It uses no other wing. Start at `errors.py`.
"""
