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
      - how-to/callback.md
      - how-to/model.md
      - how-to/data.md
      - how-to/schedule.md
      - how-to/cluster.md
      - sweeps.md
  - Reference:
      - api.md
      - callback.md
      - config.md
      - data.md
      - models.md
      - run-folder.md
      - report.md
      - limits.md
  - How it works:
      - recipe.md
      - auto.md
      - method.md
      - theory.md
      - rivals.md
  - Measurements:
      - reproduction.md
      - leaderboard.md
      - benchmarks.md
