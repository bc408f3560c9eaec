# The settings of the manual's site, which `python -m zensical build` reads.
site_name: glmmcov
site_description: Generalized linear mixed models in Python, with random effects that are correlated between groups
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  not_found: warn
theme:
  variant: classic
  font: false  # the reader's own, so that nothing is loaded from another host
  icon:
    logo: material/chart-bell-curve
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Switch to the dark theme}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Switch to the light theme}
extra:
  generator: false
extra_css: [style.css]
markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - docs.table_bars:TableBars  # found because `python -m` puts this folder on the path
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/true_defaults.py]
            docstring_style: numpy
            docstring_options:
              warnings: false
            docstring_section_style: list
            inherited_members: true
            members_order: source
            filters: ["!^_", "^__call__$"]
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - tutorial-experiment.md
      - from-r.md
  - Guides:
      - Working with a fit: [fits.md, checks.md, tests-on-d.md, marginal-means.md, other-tools.md, saving.md]
      - Credit risk: [forecasts.md, outcomes.md, risk.md, backtests.md]
      - Other models: [smooths.md, repeated-measures.md, meta-analysis.md, neighbours.md, networks.md]
      - Computing: [engines.md, large-data.md, extending.md]
  - Reference:
      - Models: [formulas.md, families.md, structures.md, limits.md]
      - How it works: [credit-methods.md, methods.md, architecture.md, file-format.md]
  - API:
      - api.md
      - api-fit.md
      - api-results.md
      - api-parts.md
  - Evidence:
      - speed.md
      - accuracy.md
      - published-tables.md
