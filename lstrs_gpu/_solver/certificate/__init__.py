"""Proofs that A + μI is semidefinite. docs/method.md derives them."""
