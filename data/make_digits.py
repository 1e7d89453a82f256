"""Write digits.parquet beside this script. It needs scikit-learn and pyarrow."""

from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.datasets import load_digits


def main() -> None:
    digits = load_digits()
    pixels = digits.data.astype("uint8")
    # As text, the digit is a label and not a feature.
    columns = {"digit": pa.array([str(digit) for digit in digits.target])}
    columns |= dict(zip(digits.feature_names, pixels.T, strict=True))
    pq.write_table(pa.table(columns), Path(__file__).with_name("digits.parquet"), compression="zstd")


if __name__ == "__main__":
    main()
