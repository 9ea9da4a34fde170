"""Fit a matrix of rank two, given nothing but a PyTorch function. Needs PyTorch."""

import torch

from lstrs_gpu import minimize


def main(n=40):
    generator = torch.Generator().manual_seed(0)
    factor = torch.randn(n, 2, generator=generator, dtype=torch.float64)
    target = factor @ factor.T

    def loss(u):
        return ((u @ u.T - target) ** 2).sum()

    # u = 0 is a saddle point, where a method that follows the gradient would stay.
    result = minimize(loss, torch.zeros(n, 2, dtype=torch.float64))
    print(result.message, f"Loss {result.fun:.1e} after {result.nit} iterations.")
    return result.x @ result.x.T, target


if __name__ == "__main__":
    main()
