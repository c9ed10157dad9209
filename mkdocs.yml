site_name: bayesmeth
strict: true
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
nav:
  - index.md
  - Tutorials:
      - tutorials/first-methylome.md
      - tutorials/two-groups.md
      - tutorials/paper.md
      - tutorials/mixed-model.md
      - tutorials/estimator.md
  - How-to guides:
      - how-to/covariates.md
      - how-to/select.md
      - how-to/diff.md
      - how-to/genome.md
      - how-to/structures.md
      - how-to/compare.md
      - how-to/backends.md
      - how-to/extending.md
      - how-to/from-r.md
  - Methods:
      - methods/methylome.md
      - methods/evidence.md
      - methods/posteriors.md
      - methods/monte-carlo.md
      - methods/search.md
      - methods/blocks.md
      - methods/diff.md
      - Studies:
          - studies/index.md
          - studies/paper.md
          - studies/accuracy.md
          - studies/benchmarks.md
          - studies/estimators.md
          - studies/calibration.md
          - studies/null-covariates.md
          - studies/imputation.md
          - studies/selection.md
          - studies/diff.md
          - studies/speed.md
  - Reference:
      - reference/model.md
      - reference/formats.md
      - reference/outputs.md
      - reference/results.md
      - reference/command.md
      - reference/api.md
