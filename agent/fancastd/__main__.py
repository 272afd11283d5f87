from fancastd.cli import main

raise SystemExit(main())
