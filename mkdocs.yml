site_name: tomoqml
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - tutorial.md
  - method.md
  - glossary.md
  - inputs.md
  - catalogs.md
  - survey.md
  - theory.md
  - unknowns.md
  - inference.md
  - checks.md
  - job-files.md
  - formats.md
  - high-resolution.md
  - large-jobs.md
  - cluster.md
  - migrating.md
  - performance.md
  - validation.md
  - defaults.md
  - real-masks.md
  - no-theory.md
  - real-data.md
  - iterative-checks.md
  - catalog-checks.md
  - api.md
  - development.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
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
