"""The papers' tables and figures, which `ocp-ext study` regenerates.

Each module has `run(folder, **options)`, which returns Markdown and logs each stage as it begins.
`QUICK` holds the options of its quick form. `DURATION` and `QUICK_DURATION` say how long the two
forms take on one core.
"""
