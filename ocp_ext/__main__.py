"""`python -m ocp_ext` is `ocp-ext`."""

from ocp_ext.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
