site_name: bayesmeth
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
nav:
  - index.md
  - Tutorials:
      - genomicists.md
      - statisticians.md
      - migrating.md
  - Using it:
      - command.md
      - input.md
      - covariates.md
      - model.md
      - extending.md
      - methylome.md
      - outputs.md
      - genome.md
      - api.md
      - results.md
  - Methods:
      - methods.md
      - fit.md
      - exact.md
      - backends.md
      - compare.md
      - search.md
      - structures.md
  - Validation:
      - studies/index.md
      - studies/paper.md
      - studies/accuracy.md
      - studies/benchmarks.md
      - studies/calibration.md
      - studies/null-covariates.md
      - studies/imputation.md
      - studies/speed.md
  - architecture.md
