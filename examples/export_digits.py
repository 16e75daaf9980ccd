"""Write the handwritten digits that scikit-learn ships as a CSV file.

The data is E. Alpaydin and C. Kaynak's "Optical Recognition of Handwritten Digits", from the
UCI Machine Learning Repository.

    python examples/export_digits.py digits.csv
"""

import argparse

import numpy as np
from sklearn.datasets import load_digits


def main() -> None:
    parser = argparse.ArgumentParser(description="Write scikit-learn's digits as a CSV file.")
    parser.add_argument("file")
    digits = load_digits()
    header = ",".join([*digits.feature_names, "digit"])
    table = np.column_stack([digits.data, digits.target])
    np.savetxt(parser.parse_args().file, table, "%d", ",", header=header, comments="")


if __name__ == "__main__":
    main()
