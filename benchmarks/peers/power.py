"""A thousand binary cluster trials of 600 rows in MCPower. It prints the processor seconds of one run.

python power.py CLUSTERS
"""

import sys
import time

from mcpower import MCPower


def main(clusters: str) -> None:
    model = MCPower("y ~ arm + (1|cluster)", family="logit")
    model.set_variable_type("arm=binary").set_effects("arm=0.6").set_baseline_probability(0.3)
    model.set_cluster("cluster", ICC=0.1, n_clusters=int(clusters), cluster_level_vars=["arm"])
    for replicates in (50, 1000):
        start = time.process_time()
        model.find_power(600, n_sims=replicates, verbose=False, progress_callback=False)
    print(time.process_time() - start)


if __name__ == "__main__":
    main(*sys.argv[1:])
