site_name: fkrare
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Getting started: index.md
  - Using:
      - problems.md
      - diffusions.md
      - networks.md
      - questions.md
      - functions.md
      - algorithms.md
      - learning.md
      - exact.md
      - importance-functions.md
      - reflected.md
      - importance-sampling.md
      - results.md
      - long-runs.md
  - Extending:
      - plugins.md
      - variants.md
      - particles.md
  - Reference:
      - cli.md
      - api.md
      - hooks.md
      - upgrading.md
  - About:
      - architecture.md
      - validation.md
      - performance.md
      - contributing.md
