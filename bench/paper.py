"""Tables 1 to 8 of the paper, redone with its settings: bench/run paper."""

import numpy as np
from matplotlib.figure import Figure

from lstrs_gpu import solve, solve_classic

from .common import output, print_table, save
from .paper_problems import CONVERGENCE, DENSE_ROWS, RESTARTED_ROWS

#: Table 4: the error in ‖x‖ of the easy case, and Theorem 3.2's quotient in the hard case.
PAPER_CONVERGENCE = {
    "easy": [8.7e-1, 1.1e1, 7.8e-1, 6.0e-1, 1.2e-1, 2.6e-2, 3.4e-4, 1.0e-6, 4.0e-11, 8.7e-15],
    "hard": [1.7e-1, np.nan, 4.1e-2, 9.3e-3, 6.3e-4, 5.9e-6, 4.2e-9, 2.1e-9, 8.0e-10, 1.3e-12],
}


def means(row, solver, **options):
    """Mean products, eigensolves, iterations and residual over the row's problems."""
    figures = []
    for multiply, g, radius, (lowest, _) in map(row.make, range(row.problems)):
        result = solver(multiply, g, radius, **options)
        x, multiplier = result.x, result.multiplier
        residual = np.linalg.norm(multiply(x) + multiplier * x + g) / np.linalg.norm(g)
        assert result.success
        if solver is solve:
            rtol = options["rtol"]
            assert residual <= rtol + 1e-12 * radius / np.linalg.norm(g)
            assert abs(np.linalg.norm(x) / radius - 1) <= rtol
            assert lowest + multiplier >= -rtol * max(multiplier, np.linalg.norm(g) / radius)
        figures.append((result.matvecs, result.eigensolves, result.iterations, residual))
    return np.mean(figures, axis=0).tolist()


def restarted_table():
    for row in RESTARTED_ROWS:
        products, _, iterations, residual = means(row, solve_classic, **row.options)
        yield {
            "Table": row.name,
            "Paper": row.cost,
            "Classic": products,
            "Ratio": products / row.cost,
            "Iterations, paper / classic": f"{row.iterations:g} / {iterations:.1f}",
            "Residual, paper / classic": f"{row.residual or np.nan:.0e} / {residual:.0e}".replace(
                "nan", "-"
            ),
            "solve, 1e-3": means(row, solve, rtol=1e-3)[0],
            "solve, 1e-8": means(row, solve, rtol=1e-8)[0],
            "irlm, 1e-3": means(row, solve, rtol=1e-3, eigensolver="irlm")[0],
            "irlm, 1e-6": means(row, solve, rtol=1e-6, eigensolver="irlm")[0],
            "eigsh, 1e-6": means(row, solve, rtol=1e-6, eigensolver="eigsh")[0],
        }


def at_the_papers_residual():
    """Table 5a again, asking for no smaller a residual than the paper reached."""
    for row in RESTARTED_ROWS:
        if row.table == "5a":
            options = {**row.options, "eps_residual": row.residual}
            products, _, _, residual = means(row, solve_classic, **options)
            ratio = products / row.cost
            yield {"Table": row.name, "Classic": products, "Ratio": ratio, "Residual": residual}


def dense_table():
    for row in DENSE_ROWS:
        _, eigensolves, iterations, residual = means(row, solve_classic, **row.options)
        yield {
            "Table": row.name,
            "Paper": row.cost,
            "Classic": eigensolves,
            "SDP (quoted from the paper)": row.sdp,
            "Iterations, paper / classic": f"{row.iterations:g} / {iterations:.1f}",
            "Residual, paper / classic": f"{row.residual:.0e} / {residual:.0e}",
            "solve with dense, 1e-8": means(row, solve, rtol=1e-8, eigensolver="dense")[1],
        }


def convergence():
    figure, found = Figure((9, 3.4), layout="constrained"), {}
    for axes, (case, (make, options)) in zip(
        figure.subplots(1, 2), CONVERGENCE.items(), strict=True
    ):
        multiply, g, radius, (lowest, _) = make(0)
        history = solve_classic(multiply, g, radius, eigensolver="dense", **options).history
        if case == "easy":
            labels = ("|‖x‖/Δ − 1|",) * 2
            found[case] = [abs(record.norm / radius - 1) for record in history]
        else:
            labels = ("|λ − δ₁|", "Theorem 3.2's quotient")
            found[case] = [abs(record.eigenvalue - lowest) for record in history]
        axes.semilogy(np.maximum(found[case], 1e-16), "o-", label=f"solve_classic: {labels[0]}")
        axes.semilogy(PAPER_CONVERGENCE[case], "s--", label=f"paper: {labels[1]}")
        axes.set(title=f"Table 4, {case} case", xlabel="iteration")
        axes.legend(loc="lower left" if case == "easy" else "upper right")
        print(f"Table 4, {case}:", " ".join(f"{error:.0e}" for error in found[case]))
    figure.savefig(output("convergence.png"), dpi=90)
    return found


def main():
    print("Mean products:")
    print_table(restarted := list(restarted_table()))
    print("\nMean products with eps_residual=1e-2:")
    print_table(loose := list(at_the_papers_residual()))
    print("\nMean eigensolves:")
    print_table(dense := list(dense_table()))
    save("paper", products=restarted, loose=loose, eigensolves=dense, convergence=convergence())


if __name__ == "__main__":
    main()
