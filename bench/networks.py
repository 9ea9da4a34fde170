"""Hessian products of ``minimize`` and of trust-ncg on small networks: bench/run networks."""

import itertools

import numpy as np
import scipy.optimize
import torch

from lstrs_gpu import minimize

from .common import print_table, save

GTOL, DECAY = 1e-4, 1e-3
#: The task, and the widths of the layers.
NETWORKS = [
    ("classes", (16, 12, 5)),
    ("classes", (16, 32, 5)),
    ("classes", (32, 16, 8)),
    ("classes", (10, 16, 16, 4)),
    ("digits", (64, 8, 10)),
    ("digits", (64, 16, 10)),
    ("digits", (64, 32, 10)),
    ("digits", (64, 16, 16, 10)),
    ("curve", (3, 16, 1)),
    ("curve", (6, 24, 2)),
    ("curve", (4, 10, 10, 1)),
    ("curve", (8, 32, 3)),
]


def network(seed, task, widths, samples=400):
    """The loss of a tanh network in float32, and a start.

    The "digits" are noisy 8 × 8 glyphs, made of smooth strokes that the classes share.
    """
    random = torch.Generator().manual_seed(seed)
    inputs, outputs = widths[0], widths[-1]
    data = torch.randn(samples, inputs, generator=random)
    if task == "curve":
        target = torch.sin(data @ torch.randn(inputs, outputs, generator=random) / inputs**0.5 * 2)
        misfit = torch.nn.functional.mse_loss
    else:
        target, misfit = torch.arange(samples) % outputs, torch.nn.functional.cross_entropy
        data = torch.rand(outputs, inputs, generator=random)[target] + 0.35 * data
    if task == "digits":
        blur = torch.exp(-((torch.arange(8.0)[:, None] - torch.arange(8.0)) ** 2))
        data = (data @ torch.kron(blur, blur) / 3 - 0.5).mul(3).clamp(0, 1)
    shapes = list(itertools.pairwise(widths))
    sizes = [size for rows, columns in shapes for size in (rows * columns, columns)]

    def loss(w):
        parts, values = w.split(sizes), data
        for layer, shape in enumerate(shapes):
            values = torch.tanh(values) if layer else values
            values = values @ parts[2 * layer].view(shape) + parts[2 * layer + 1]
        return misfit(values, target) + DECAY * (w @ w)

    return loss, 0.2 * torch.randn(sum(sizes), generator=random)


def trust_ncg(loss, start, method="trust-ncg"):
    traced = {}

    def value_and_gradient(w):
        value, gradient = torch.autograd.functional.vjp(loss, torch.tensor(w).float())
        return value.item(), gradient.double().numpy()

    def hessp(w, v):
        if traced.get("key") != w.tobytes():
            x = torch.tensor(w).float().requires_grad_()
            (gradient,) = torch.autograd.grad(loss(x), x, create_graph=True)
            traced.update(key=w.tobytes(), x=x, gradient=gradient)
        v = torch.tensor(v).float()
        return torch.autograd.grad(traced["gradient"], traced["x"], v, True)[0].double().numpy()

    return scipy.optimize.minimize(
        value_and_gradient,
        start.double().numpy(),
        jac=True,
        hessp=hessp,
        method=method,
        tol=GTOL,
    )


def krylov_products(loss, start):
    return trust_ncg(loss, start, "trust-krylov").nhev


def main():
    rows = []
    for seed, (task, widths) in enumerate(NETWORKS):
        loss, start = network(seed, task, widths)
        ours, peer = minimize(loss, start, gtol=GTOL), trust_ncg(loss, start)
        plain = minimize(loss, start, gtol=GTOL, certify=False)
        rows.append(
            {
                "Network": f"{task}, {'-'.join(map(str, widths))}",
                "Certified": bool(ours.success),
                "Iterations": f"{ours.nit} / {peer.nit}",
                "Loss": f"{ours.fun:.5f} / {peer.fun:.5f}",
                "Products": f"{ours.nhev} / {peer.nhev}",
                "Ratio": ours.nhev / peer.nhev,
                "certify=False over trust-krylov": plain.nhev / krylov_products(loss, start),
            }
        )
    print("Pairs are ours, with the certificate, and trust-ncg's.")
    print_table(rows)
    ratios = [row["Ratio"] for row in rows]
    mean = float(np.exp(np.mean(np.log(ratios))))
    print(f"\nGeometric mean {mean:.2f}, largest {max(ratios):.2f}")
    save("networks", rows=rows, mean=mean)


if __name__ == "__main__":
    main()
