"""Adapters from what users pass to operators on a backend."""
