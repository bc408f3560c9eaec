site_name: glmmcov
strict: true
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            inherited_members: true
            filters: ["!^_", "^__call__$"]
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - formulas.md
  - families.md
  - structures.md
  - spatial.md
  - repeated-measures.md
  - fits.md
  - checks.md
  - marginal-means.md
  - other-tools.md
  - saving.md
  - tests-on-d.md
  - networks.md
  - risk.md
  - forecasts.md
  - backtests.md
  - engines.md
  - large-data.md
  - many-effects.md
  - lme4.md
  - limits.md
  - speed.md
  - published-tables.md
  - extending.md
  - methods.md
  - architecture.md
  - api.md
