site_name: jaxident
site_description: Parameters of differential equations from noisy samples, with no starting guess
exclude_docs: |
  hooks.py
  __pycache__/

nav:
  - Home: index.md
  - Guide: guide.md
  - Set up a problem:
      - Equations: equations.md
      - Files: files.md
      - Noise: noise.md
      - PEtab problems: petab.md
  - Fit it:
      - One fit: fitting.md
      - Many fits: many.md
      - Errors on flawed data: errors.md
      - Maximum likelihood: refinement.md
      - Finding terms: terms.md
  - Run a study:
      - Studies: studies.md
      - Running at scale: scale.md
  - Notebooks:
      - notebooks/1-the-paper.md
      - notebooks/2-a-measurement.md
      - notebooks/3-a-custom-study.md
      - notebooks/4-a-hidden-state.md
      - notebooks/5-a-plate.md
  - How it works:
      - Methods: methods.md
      - The search: search.md
      - Filter methods: filters.md
      - Theory: theory.md
      - Benchmarks: benchmarks.md
      - Comparison: comparison.md
  - Reference:
      - Supported names: api.md
      - Docstrings: reference.md
      - Stored results: formats.md
  - Contribute:
      - Contributing: contributing.md
      - Architecture: architecture.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.integrate]

hooks: [docs/hooks.py]

plugins:
  - search:
      separator: '[\s\-–,.:;=()\[\]{}"/]+'  # so that fit_many finds ji.fit_many(...)
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - sane_lists
  - toc:
      permalink: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
