# The documentation site: pip install ".[docs]", then mkdocs serve.
site_name: ocp_ext
site_description: Optimal control for CasADi and Pyomo
site_dir: build/site
strict: true
use_directory_urls: false  # so that the built site also opens from a folder

# Adds the README as the home page and the API reference, and orders the pages.
hooks:
  - .ci/site_pages.py
watch:
  - README.md
  - ocp_ext

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.top

validation:
  links:
    anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 1
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
