"""A trust-region Newton method that stops only at certified second-order points."""

from .api import minimize

__all__ = ["minimize"]
