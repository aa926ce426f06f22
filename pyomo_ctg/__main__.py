import sys

from pyomo_ctg.cli import main

sys.exit(main())
