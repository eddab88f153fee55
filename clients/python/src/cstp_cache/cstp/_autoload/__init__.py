"""The folder that `python -m cstp_cache` puts on PYTHONPATH, for its `sitecustomize` alone."""
