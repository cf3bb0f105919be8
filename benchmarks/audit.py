"""The audit against brute force: a design repeated on a real population, and the audits of single samples.

Run: python benchmarks/audit.py DATA_FOLDER [SAMPLES]
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.simulation.real_populations import CASES, against_brute_force

if __name__ == "__main__":
    data, samples = Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 20
    print("| population and design | coverage | stated ÷ true error | audit's true error ÷ real | verdicts |")
    print("|---" * 5 + "|")
    for name in sys.argv[3:] or CASES:
        real, audits = against_brute_force(data, name, samples)
        ratio = audits["se_observed"] / real["se_observed"]
        counts = ", ".join(
            f"{verdict} {count}" for verdict, count in audits["verdict"].value_counts().items()
        )
        figures = f"{real['coverage']:.1%} | {real['se_ratio']:.2f} | {ratio.mean():.2f} ± {ratio.sem():.2f}"
        print(f"| {name} | {figures} | {counts} |", flush=True)
