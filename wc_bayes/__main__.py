import sys

from wc_bayes.cli import main

sys.exit(main())
