site_name: thimble_blackjax
site_description: Expectation values under complex weights, by holomorphic flow and tempering
strict: true
use_directory_urls: false  # so that the built site can be read from disk

theme:
  name: readthedocs
  highlightjs: false  # it comes from a CDN; Pygments does the job at build time
  navigation_depth: 2
extra_css: [style.css]
exclude_docs: "*.py*"

nav:
  - Getting started: index.md
  - Guide:
      - method.md
      - contours.md
      - writing-models.md
      - integrals.md
      - fermions.md
      - choosing.md
      - diagnostics.md
      - plots.md
      - composing.md
      - worldvolume.md
  - Large jobs:
      - long-runs.md
      - scans.md
      - clusters.md
  - Results:
      - paper.md
      - validation.md
      - performance.md
  - Reference:
      - api.md
      - command.md
      - models.md
      - format.md
      - limits.md
      - upgrading.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
  - def_list
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: null
            extensions: [docs/docstrings.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 80
            merge_init_into_class: true
            show_labels: false
            members_order: source
            members: false
