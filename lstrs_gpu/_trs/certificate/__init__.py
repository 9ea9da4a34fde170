"""Proofs that A + μM is semidefinite. docs/method.md derives them."""
