site_name: chisel_torch
site_description: Find the subgroup for whom a treatment works, with a guarantee.
use_directory_urls: false  # So that site/index.html opens from the disk.
theme: {name: readthedocs, highlightjs: false, navigation_depth: 3}
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_", "!^(to_record|from_record|extra_repr)$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - index.md
  - Start here: [trial.md, networks.md, questions.md, big.md, choosing.md]
  - Your data: [tables.md, survival.md, observational.md, images.md, text.md]
  - Rules and audits: [slices.md, budgets.md, auditing.md]
  - Your own ideas: [training.md, interactive.md, inference.md, extending.md]
  - Why trust it: [guarantee.md, proofs.md, error-rates.md, results.md]
  - How it works: [default.md, paper.md, architecture.md]
  - Look up: [troubleshooting.md, glossary.md, reference.md, formats.md, CHANGELOG.md]
  - Python: [api/main.md, api/designs.md, api/scorers.md, api/strategies.md, api/statistics.md, api/simulation.md]
