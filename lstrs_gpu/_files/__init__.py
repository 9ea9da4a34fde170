"""Readers and writers of matrix and vector files."""
