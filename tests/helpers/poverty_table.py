"""Makes the bundled table ``poverty_simulated``, and prints it when run as a script.

It has the shape of the study by Widyaningsih, Saefuddin, Notodiputro and Wigena (2012), whose rows are not
published, and none of its values. Every true effect is modest, so the separation in it is an accident of small cells.
"""

import sys

import numpy as np
import pandas as pd

_SEED = 2012
_DISTRICT_SIZES = {"central": (14, 16, 12), "east": (15, 13, 18), "west": (12, 15, 13)}
_EFFECTS = {
    "farms": {"low": 0.0, "mid": 0.6, "top": 1.3},
    "schools": {"low": 0.0, "mid": -0.5, "top": -1.1},
    "medics": {"low": 0.0, "mid": -0.3, "top": -0.8},
    "malnutrition": {"no": 0.0, "yes": 0.9},
}
_SHARES = {2: (0.6, 0.4), 3: (0.45, 0.4, 0.15)}
_STRENGTH = {"central": 1.0, "east": 0.7, "west": 1.3}  # each province has its own slopes
_THRESHOLDS = (-0.5, 1.1)
_DISTRICT_SD = 0.7


def simulate_poverty(seed: int = _SEED) -> pd.DataFrame:
    """128 sub-districts in 9 districts in 3 provinces. Districts are numbered from 1 in each province."""
    rng = np.random.default_rng(seed)
    rows = [
        (province, district, subdistrict)
        for province, sizes in _DISTRICT_SIZES.items()
        for district, size in enumerate(sizes, 1)
        for subdistrict in range(1, size + 1)
    ]
    table = pd.DataFrame(rows, columns=["province", "district", "subdistrict"])
    for name, effects in _EFFECTS.items():
        table[name] = rng.choice(list(effects), len(table), p=_SHARES[len(effects)])
    predictor = sum(table[name].map(effects) for name, effects in _EFFECTS.items()) * table["province"].map(_STRENGTH)
    district = table.groupby(["province", "district"]).ngroup()
    latent = predictor + rng.normal(0, _DISTRICT_SD, district.max() + 1)[district] + rng.logistic(size=len(table))
    return table.assign(poverty=1 + np.searchsorted(_THRESHOLDS, latent))


if __name__ == "__main__":
    simulate_poverty().to_csv(sys.stdout, index=False, lineterminator="\n")
