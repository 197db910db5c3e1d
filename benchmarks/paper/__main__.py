import argparse
from pathlib import Path

from benchmarks.paper import ablation, adaptation, curves, generalisation, stable

parser = argparse.ArgumentParser(prog="python -m benchmarks.paper")
parser.add_argument(
    "--only", choices=["curves", "adaptation", "generalisation", "ablation", "stable"]
)
parser.add_argument("--cifar-dir", type=Path, help="use CIFAR-10, not photograph patches")
options = parser.parse_args()

for name, experiment in {
    "curves": lambda: curves.main(options.cifar_dir),
    "adaptation": adaptation.main,
    "generalisation": generalisation.main,
    "ablation": ablation.main,
    "stable": stable.main,
}.items():
    if options.only in (None, name):
        experiment()
