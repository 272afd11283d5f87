from fanlab.cli import main

raise SystemExit(main())
