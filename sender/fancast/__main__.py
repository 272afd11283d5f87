from fancast.cli import main

raise SystemExit(main())
