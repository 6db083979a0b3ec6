site_name: cirlight
site_description: Prediction intervals from a neural network.
use_directory_urls: false # so that site/index.html works without a server
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [site.css]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_section_style: list
            separate_signature: true
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - Which setting do I need?: settings.md
  - How to:
      - Copies, patients, groups and weights: rows.md
      - Small tables and wide tables: small-tables.md
      - Other kinds of bound: bounds.md
      - Several targets: several-targets.md
      - Time and forecasts: forecasting.md
      - scikit-learn: scikit-learn.md
      - Your own model: own-model.md
      - Lightning's features: lightning.md
      - Large tables and several GPUs: scale.md
      - Export: export.md
  - Reference:
      - Commands and outputs: reference.md
      - Files: files.md
      - Python: python.md
  - Background:
      - Method: method.md
      - Results: results.md
      - Architecture: architecture.md
