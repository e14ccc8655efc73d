from brainlake.cli.main import main

raise SystemExit(main())
