site_name: jaxpsy
site_description: Psychometric estimation on JAX
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.highlight:
      use_pygments: false
  - pymdownx.superfences
  # Mathematics becomes MathML when the site is built, so pages load no script for it.
  - l2m4m:LaTeX2MathMLExtension
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_", "!^tree_"]
nav:
  - Start: index.md
  - tutorial.md
  - second-year.md
  - Any model that you can write:
      - own-models.md
      - gallery.md
  - Review and calibrate:
      - review.md
      - calibration.md
      - item-models.md
      - constraints.md
      - dif.md
      - bands.md
      - plots-and-report.md
  - Several traits:
      - exploring.md
      - many-traits.md
      - several-slopes.md
  - Populations:
      - groups.md
      - surveys.md
  - Link, deliver and score:
      - linking.md
      - equating.md
      - pools.md
      - reporting-scales.md
      - assembly.md
      - adaptive.md
      - scoring.md
      - forms.md
  - Forced choice:
      - thurstonian.md
      - thurstonian-likert-and-groups.md
  - Regression:
      - regression.md
      - mixed-models.md
      - logistic.md
  - Data and scale:
      - files.md
      - scale.md
      - command-line.md
  - In JAX programs:
      - pipelines.md
      - solvers.md
  - Reference:
      - from-r.md
      - api.md
      - architecture.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/sitting.md
      - benchmarks/own_models.md
      - benchmarks/own_models_coverage.md
      - benchmarks/calibration.md
      - benchmarks/engine.md
      - benchmarks/routes.md
      - benchmarks/scoring.md
      - benchmarks/bounds.md
      - benchmarks/precision.md
      - benchmarks/many_traits.md
      - benchmarks/item_models.md
      - benchmarks/item_models_recovery.md
      - benchmarks/surveys.md
      - benchmarks/surveys_coverage.md
      - benchmarks/review.md
      - benchmarks/review_rates.md
      - benchmarks/review_surveys.md
      - benchmarks/linking.md
      - benchmarks/delivery.md
      - benchmarks/issuing.md
      - benchmarks/bands.md
      - benchmarks/bands_coverage.md
      - benchmarks/thurstonian.md
      - benchmarks/thurstonian_accuracy.md
      - benchmarks/thurstonian_scores.md
      - benchmarks/small_regressions.md
      - benchmarks/regression.md
      - benchmarks/mixed_models.md
      - benchmarks/logistic.md
      - benchmarks/logistic_stream.md
      - benchmarks/reading.md
      - benchmarks/start.md
      - benchmarks/scale.md
