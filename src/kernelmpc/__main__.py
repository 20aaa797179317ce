import sys

from kernelmpc.cli import main

sys.exit(main())
