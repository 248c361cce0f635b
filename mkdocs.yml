site_name: vicon
site_description: Games and variational inequalities, in CVXPY's terms
site_dir: build/site
use_directory_urls: false # so that the pages also open straight from the disk

nav:
  - Start:
      - First steps: index.md
      - Notebooks:
          - A first game: examples/1_first_game.md
          - Is my game monotone?: examples/2_monotonicity.md
          - The price of anarchy: examples/3_price_of_anarchy.md
          - An emission cap: examples/4_emission_cap.md
          - Traffic: examples/5_traffic.md
          - Choosing a method: examples/6_methods.md
          - Markets and dynamics: examples/7_markets_and_dynamics.md
          - An emission tax: examples/8_emission_tax.md
  - Recipes:
      - Lines to copy: recipes.md
  - Reference:
      - Modelling: modelling.md
      - Markets and states: markets.md
      - Leaders: leaders.md
      - Traffic: traffic.md
      - Equilibria: equilibria.md
      - Monotonicity: monotonicity.md
      - Sensitivity: sensitivity.md
      - Ranges and formulas: parameters.md
      - Statuses and errors: statuses.md
      - Tables and labels: jupyter.md
      - Plots: plots.md
      - Methods: methods.md
      - Published recursions: published.md
      - Experiments: experiments.md
      - Limits: limits.md
      - Benchmarks: benchmarks.md
      - API: api.md
      - Architecture: architecture.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.expand]

hooks: [docs/support/hooks.py]
extra_css: [support/site.css]
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
