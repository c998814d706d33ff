site_name: shiftzoo
site_description: Bayesian time-series models for things that shift
use_directory_urls: false
strict: true
exclude_docs: |
  *.py
  *.pyc
hooks: [docs/site_hooks.py]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true}}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # Inspection misses a named tuple's fields. The tests hold every docstring to its signature.
            docstring_options: {warn_unknown_params: false}
            docstring_section_style: list
            extensions: ["docs/site_hooks.py:DocumentOnce"]
            force_inspection: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature: true
            show_source: false
            filters: ["!^_"]
nav:
  - Home: index.md
  - tutorial.md
  - gallery.md
  - Questions: [finding-changes.md, impact.md, forecasting.md, monitoring.md, risk.md, comparison.md, backends.md]
  - Models:
      - models/poisson-switchpoint.md
      - models/mean-shift.md
      - models/more-segments.md
      - models/structural.md
      - models/jumps.md
      - models/trend-shift.md
      - models/several-series.md
      - models/regimes.md
      - models/volatility.md
      - models/exponential-trend.md
      - seasons.md
  - Trust: [model-checks.md, diagnostics.md, calibration.md]
  - Reference: [input-files.md, command-line.md, api.md, reference.md, pymc.md, extending.md, architecture.md, benchmarks.md, alternatives.md, upgrading.md]
