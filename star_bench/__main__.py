from star_bench.cli import main

raise SystemExit(main())
