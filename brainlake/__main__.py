"""Runs the command line as `python -m brainlake`."""

from brainlake.cli.main import main

raise SystemExit(main())
