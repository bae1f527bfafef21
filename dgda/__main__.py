from dgda.cli.main import main

raise SystemExit(main())
