# `make docs` builds this into site/. docs/hooks.py adds the home page, the examples and the API reference.
site_name: FlexCap
use_directory_urls: false  # so that site/index.html works without a server
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as GitHub's

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.links]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - tutorial.md
  - glossary.md
  - The problem:
      - instances.md
      - plants.md
      - suites.md
  - Train an agent:
      - environment.md
      - family.md
      - generalist.md
      - agents.md
      - ecosystem.md
  - Score it:
      - evaluation.md
      - own-agent.md
      - leaderboards.md
      - baselines.md
      - bounds.md
      - optimum.md
  - Plan real sales:
      - planning.md
      - history-files.md
      - forecasts.md
  - Results:
      - results.md
      - agent-results.md
      - paper.md
      - literature.md
      - speed.md
  - Contribute:
      - architecture.md
