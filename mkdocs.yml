site_name: isopt
site_description: Constrained decisions that rare events decide
strict: true
use_directory_urls: false # so that site/index.html works straight from the disk
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Start: index.md
  - Modelling: modelling.md
  - Sources: sources.md
  - Limits on risk: risk-limits.md
  - Probabilities: probabilities.md
  - Estimates and simulators: estimates.md
  - Recourse: recourse.md
  - Kinks and tables: kinks.md
  - Reading a result: results.md
  - Long runs: long-runs.md
  - Checkpoints: checkpoints.md
  - Coming from other tools: migrating.md
  - How it works: method.md
  - What isopt cannot do: limits.md
  - Benchmarks: benchmarks.md
  - The paper: paper.md
  - Reference: reference.md
  - Contributing: contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from the network
  features: [content.code.copy, navigation.footer]
  palette:
    primary: blue grey

extra_css: [style.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
