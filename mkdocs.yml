site_name: fpgpu
use_directory_urls: false  # So that the pages link to each other when opened from disk
site_description: A fast Fokker–Planck solver that measures its own error
site_dir: build/site
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            filters: ["!^_", "!^(covering|notes|without)$"]
            separate_signature: true
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: { check_paths: true }
  - toc: { permalink: true }
hooks: [docs/hooks.py]
exclude_docs: hooks.py
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Home: index.md
  - Using fpgpu:
      - first-steps.md
      - gallery.md
      - problems.md
      - models.md
      - questions.md
      - grids-and-steps.md
      - plane.md
      - fitting.md
      - fitting-files.md
      - run-files.md
      - batches.md
      - gpu.md
      - api.md
  - How it works:
      - method.md
      - paper.md
      - performance.md
      - architecture.md
