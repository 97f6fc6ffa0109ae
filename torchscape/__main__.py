import sys

from torchscape.cli import main

sys.exit(main())
