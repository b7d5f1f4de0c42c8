site_name: jaxsurv
site_dir: build/site
use_directory_urls: false  # so that the site also opens from the disk
exclude_docs: tools/
strict: true
validation:
  omitted_files: warn
  anchors: warn
hooks: [docs/tools/pages.py]
theme:
  name: readthedocs
  highlightjs: false  # it comes from the network
  navigation_depth: 3
extra_css: [site.css]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            extensions: [docs/tools/reference.py]
            filters: ["!^_"]
            inherited_members: true
            docstring_section_style: list
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: index.md
  - Start from your question: start.md
  - Glossary: glossary.md
  - Tutorials:
      - A registry: tutorial-registry.md
      - A sky survey: tutorial-survey.md
      - Pairs and sera: tutorial-pairs.md
      - Simulation studies: studies.md
      - Twins and gradients: research.md
      - A neural risk model: tutorial-network.md
      - A new test from a kernel: tutorial-kernel.md
      - A copula with a covariate: tutorial-copula.md
      - Short examples: examples.md
  - Guide:
      - Options for truncated data: choosing.md
      - Effects, groups and competing risks: effects.md
      - Correcting a curve: corrections.md
      - Pairs and current status: association.md
      - When to trust a method: calibration.md
      - Reports and the command: command.md
      - Findings: findings.md
      - Reading files: files.md
      - On a GPU: gpu.md
      - Limits and accuracy: limits.md
  - API:
      - Overview: api.md
      - jaxsurv: reference/jaxsurv.md
      - reports: reference/reports.md
      - functional: reference/functional.md
      - simulate: reference/simulate.md
      - copulas: reference/copulas.md
      - datasets: reference/datasets.md
  - Background:
      - The algorithms: algorithms.md
      - Differences from the papers: papers.md
      - Benchmarks: benchmarks.md
      - Bibliography: bibliography.md
      - Contributing: contributing.md
