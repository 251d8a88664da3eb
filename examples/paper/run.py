"""Run the paper's experiments, print the tables of docs/validation.md, and draw its plots."""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import convergence
import optimisers
import subtraction

from stochcal import StochcalError

EXPERIMENTS = ("optimisers", "convergence", "subtraction")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--only", choices=EXPERIMENTS, help="run one experiment")
    add("--plots", type=Path, default=Path("build/paper"), help="folder for the plots")
    add("--scratch", type=Path, help="folder for the observations, which are removed afterwards")
    add("--seed", type=int, default=1, help="seed of the simulations")
    add("--rounds", type=int, default=30, help="rounds in the convergence experiment")
    add("--noise", type=float, default=0.1, help="noise over signal in the last two experiments")
    add("--slots", type=int, default=20, help="seconds to subtract from; the paper has 1200")
    given = parser.parse_args()
    given.plots.mkdir(parents=True, exist_ok=True)
    for name in [given.only] if given.only else EXPERIMENTS:
        print(f"\n{name.capitalize()}\n", flush=True)
        with TemporaryDirectory(prefix="stochcal-paper-", dir=given.scratch) as scratch:
            common = (Path(scratch), given.plots, given.seed, given.noise)
            if name == "optimisers":
                optimisers.run(given.plots, given.seed)
            elif name == "convergence":
                convergence.run(*common, given.rounds)
            else:
                subtraction.run(*common, given.slots)


if __name__ == "__main__":
    try:
        main()
    except (StochcalError, OSError, ValueError) as error:
        sys.exit(f"Error: {error}")
