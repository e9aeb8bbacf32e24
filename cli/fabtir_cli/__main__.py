import sys

from fabtir_cli.main import main

sys.exit(main())
