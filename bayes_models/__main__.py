"""``python -m bayes_models`` is the ``bayes-models`` command."""

import sys

from bayes_models.cli import main

if __name__ == "__main__":
    sys.exit(main())
