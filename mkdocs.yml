site_name: vopt
use_directory_urls: false
site_description: From a Lagrangian to an optax optimiser, and to a proof of its rate
theme:
  font: false
nav:
  - index.md
  - tutorial.md
  - Guides:
      - methods.md
      - running.md
      - training.md
      - minimize.md
      - sweeps.md
      - analysis.md
      - geometry.md
      - mechanics.md
  - Reference:
      - api.md
      - mathematics.md
      - paper.md
      - glossary.md
      - bibliography.md
      - benchmarks.md
      - limits.md
      - architecture.md
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - tools.mathml
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_bases: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
