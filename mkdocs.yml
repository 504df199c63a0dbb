# Build the site with scripts/docs.
site_name: gofd-mpi
site_description: A distributed-memory solver for the fractional Laplacian on any mesh
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

hooks: [scripts/site_hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true }

nav:
  - Home: index.md
  - Learn: [install.md, tutorial.md, gallery.md]
  - Use: [problems.md, tolerance.md, formats.md, output.md, memory.md, scaling.md, slurm.md, errors.md]
  - Look up: [reference.md, api.md]
  - Understand: [method.md, levels.md, kernels.md, adaptation.md, paper.md, performance.md]
  - Develop: [architecture.md, contributing.md]
