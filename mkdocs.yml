site_name: vopt
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
theme:
  name: material
  font: false
nav:
  - index.md
  - methods.md
  - minimize.md
  - sweeps.md
  - geometry.md
  - mechanics.md
  - mathematics.md
  - paper.md
  - benchmarks.md
  - limits.md
  - architecture.md
  - api.md
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_bases: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
