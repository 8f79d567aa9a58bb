import sys

from benchmarks.gpu.schedule import main

sys.exit(main())
