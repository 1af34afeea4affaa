"""Train the example `relu_shock`, and print its errors beside the published. Arguments go to `lsnn fit`."""

import argparse
import sys
from pathlib import Path

from lsnn_lightning.cli import main

CONFIG = Path(__file__).parents[2] / "lsnn_lightning/examples/relu_shock.yaml"


def compare(folder: Path) -> None:
    import lsnn_lightning as lsnn
    from scripts.paper.reproduce import TABLES, block_errors

    runs = TABLES["shock"][1]
    rows = {f"published, {name}": run.published for name, run in runs.items()}
    rows["this run"] = block_errors(runs["Roe"], lsnn.load(folder))
    print("\nRelative L2 error in the paper's measure, at the centroids of cells of side 0.01:\n")
    print(f"{'block':14}" + "".join(f"{block:>9}" for block in range(1, 6)))
    for name, errors in rows.items():
        print(f"{name:14}" + "".join(f"{error:9.1e}" for error in errors))
    print("\nThis shock is thinner than those cells, so the table above, measured off any mesh, is stricter.")
    print(f"Picture: {folder / 'solution.png'}")
    print(f"Curves:  .venv/bin/tensorboard --logdir {folder.parent}")


def demo(words: list[str]) -> int:
    print(
        "Training on the paper's shock from a random start, in five blocks: first with tanh, and then",
        flush=True,
    )
    print("each block is converted into a plain ReLU network.", flush=True)
    if status := main(["fit", "--config", str(CONFIG), *words]):
        return status
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--out", type=Path)
    out = parser.parse_known_args(words)[0].out
    # Options that change the problem, or that solve nothing, leave nothing to compare.
    if not any(
        word.startswith(("--problem", "--config", "-c", "--print", "--trainer.fast")) for word in words
    ):
        compare(out or max(Path("logs").glob(f"{CONFIG.stem}-*"), key=lambda path: path.stat().st_mtime))
    return 0


if __name__ == "__main__":
    sys.exit(demo(sys.argv[1:]))
