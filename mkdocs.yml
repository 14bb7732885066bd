# pip install ".[docs]", then `mkdocs serve` or `mkdocs build`.
site_name: tsa
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 2
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false

# Under `strict`, each of these fails the build.
validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Get started:
      - index.md
  - How to:
      - how-to/lightning.md
      - how-to/transformers.md
      - how-to/loop.md
      - how-to/model.md
      - how-to/data.md
      - how-to/schedule.md
      - sweeps.md
      - critical-batch.md
      - how-to/cluster.md
  - Reference:
      - api.md
      - contract.md
      - unpadding.md
      - callback.md
      - config.md
      - data.md
      - models.md
      - run-folder.md
      - report.md
      - limits.md
      - glossary.md
  - How it works:
      - how-it-works.md
      - rule.md
      - auto.md
      - method.md
      - theory.md
      - rivals.md
  - Measurements:
      - measurements.md
      - reproduction.md
