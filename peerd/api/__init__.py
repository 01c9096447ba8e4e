"""The Python API, of which docs/python.md is the manual. It may use `node` and below."""
