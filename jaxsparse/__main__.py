from jaxsparse.cli.process import run

raise SystemExit(run())
