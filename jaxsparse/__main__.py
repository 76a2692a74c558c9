from jaxsparse.cli import main

raise SystemExit(main())
