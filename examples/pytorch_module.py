"""Train a ``torch.nn.Module`` to a certified local minimum. Needs PyTorch."""

import torch
from torch.func import functional_call

from lstrs_gpu import minimize


def main(samples=400, width=12):
    torch.manual_seed(0)
    points = 2 * torch.rand(samples, 2) - 1
    labels = (points.norm(dim=1) < 0.7).long()
    model = torch.nn.Sequential(
        torch.nn.Linear(2, width), torch.nn.Tanh(), torch.nn.Linear(width, 2)
    )

    def loss(parameters):
        # functional_call runs the module with these parameters, and keeps autograd's graph whole.
        scores = functional_call(model, parameters, points)
        decay = sum((part**2).sum() for part in parameters.values())
        return torch.nn.functional.cross_entropy(scores, labels) + 1e-4 * decay

    result = minimize(loss, dict(model.named_parameters()), gtol=1e-4)
    model.load_state_dict(result.x, strict=False)
    accuracy = (model(points).argmax(dim=1) == labels).float().mean().item()
    print(result.message, f"{result.nit} iterations; {accuracy:.0%} of the points are right.")
    return result, accuracy


if __name__ == "__main__":
    main()
