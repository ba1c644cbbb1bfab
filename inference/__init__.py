"""Studies. Each is run as `python -m inference.NAME`, and rewrites its own tables in the docs."""
