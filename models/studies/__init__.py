"""The papers' tables and figures. Each module has `run(folder)`, which returns Markdown."""
