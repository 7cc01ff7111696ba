site_name: tomoqml
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - Start:
      - start/tutorial.md
      - start/other-codes.md
  - How-to:
      - how-to/maps.md
      - how-to/catalogs.md
      - how-to/noise.md
      - how-to/theory.md
      - how-to/inference.md
      - how-to/large-jobs.md
      - how-to/survey.md
  - Method:
      - method/estimator.md
      - method/computation.md
  - Reference:
      - reference/job-files.md
      - reference/input-files.md
      - reference/output-files.md
      - reference/api.md
      - reference/glossary.md
  - Extending:
      - extending.md
  - Appendix:
      - appendix/performance.md
      - appendix/validation.md
      - appendix/defaults.md
      - appendix/real-masks.md
      - appendix/no-theory.md
      - appendix/real-data.md
      - appendix/iterative-checks.md
      - appendix/catalog-checks.md
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: |
  typeset.py
  __pycache__/
hooks: [docs/typeset.py]
extra_css: [manual.css]
markdown_extensions:
  - tables
  - fenced_code
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            merge_init_into_class: true
            members_order: source
            heading_level: 3
            filters: ["!^_", "^__call__$"]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
