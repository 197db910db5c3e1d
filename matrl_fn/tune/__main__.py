import sys

from matrl_fn.tune._cli import main

sys.exit(main())
