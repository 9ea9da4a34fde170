"""Judge seeded fits within bounds in extended precision: bench/run bounded_fits [--count N]."""

import argparse
import sys
import warnings
from collections import Counter

from tests.support.bounded_fits import outcome, random_case

from .common import print_table, save


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, counts = parser.parse_args(), Counter()
    warnings.filterwarnings("error", category=RuntimeWarning, module="lstrs_gpu")
    warnings.filterwarnings("ignore", "Rounding in")
    for seed in range(options.first, options.first + options.count):
        case = random_case(seed)
        try:
            found = outcome(case)
        except Exception as error:
            found = f"exception: {error!r}"
        counts[found] += 1
        if ":" in found:
            print(seed, case.label, found, flush=True)
    print_table([{"outcome": name, "fits": count} for name, count in counts.most_common()])
    save("bounded_fits", counts=counts)
    sys.exit(any(name.startswith(("false", "exception")) for name in counts))


if __name__ == "__main__":
    main()
