"""GPBoost's inflated mixed negative binomial. It prints each run's processor seconds, and then the coefficients.

python counts.py FILE REPEATS
"""

import sys
import time

import gpboost
import numpy as np
import pandas as pd


def main(path: str, repeats: str) -> None:
    data, seconds = pd.read_csv(path), []
    design = np.column_stack([np.ones(len(data)), data[["x1", "x2", "x3"]]])
    for _ in range(int(repeats) + 1):
        start = time.process_time()
        model = gpboost.GPModel(group_data=data["id"], likelihood="zero_inflated_negative_binomial")
        model.fit(y=data["count"], X=design)
        table = np.asarray(model.get_coef(std_err=True))
        seconds.append(time.process_time() - start)
    assert np.isfinite(table).all()
    print(*seconds[1:])
    print(*table[0, 1:])


if __name__ == "__main__":
    main(*sys.argv[1:])
