site_name: fkrare
use_directory_urls: false  # so that the built manual opens from a folder, with no server
theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]
markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: ["CHECKOUT", "CHECKOUT/plugins"]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_attribute_values: false
            show_bases: false
            show_root_heading: true
            show_source: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Learning it:
      - index.md
      - gallery.md
      - concepts.md
  - Models and questions:
      - problems.md
      - timers.md
      - diffusions.md
      - networks.md
      - model-files.md
      - simulators.md
      - questions.md
      - risk.md
      - functions.md
  - Running:
      - results.md
      - long-runs.md
      - cli.md
  - Methods:
      - algorithms.md
      - solving.md
      - learning.md
      - exact.md
      - importance-functions.md
      - reflected.md
      - importance-sampling.md
  - Extending:
      - extending/plugins.md
      - extending/variants.md
      - extending/hooks.md
      - extending/particles.md
  - Reference:
      - api.md
      - reference/problems.md
      - reference/running.md
      - reference/results.md
      - reference/plugins.md
      - reference/packages.md
      - reference/extending.md
      - upgrading.md
  - About:
      - validation.md
      - performance.md
      - architecture.md
      - contributing.md
