site_name: jaxsdp
site_dir: build/site
strict: true
theme: readthedocs
exclude_docs: |
  /hooks.py
  __pycache__/
hooks: [docs/hooks.py]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
nav:
  - index.md
  - tutorial.md
  - modelling.md
  - functions.md
  - complex.md
  - cvxpy.md
  - feedback.md
  - solvers.md
  - sizes.md
  - derivatives.md
  - batches.md
  - statuses.md
  - diagnose.md
  - files.md
  - limits.md
  - mathematics.md
  - api.md
  - benchmarks.md
  - architecture.md
  - CONTRIBUTING.md
  - CHANGELOG.md
