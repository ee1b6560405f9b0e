site_name: thimble_blackjax
site_description: Expectation values under complex weights, by contour deformation and tempering
strict: true
use_directory_urls: false  # so that the built site can be read from disk

theme:
  name: readthedocs
  highlightjs: false  # it comes from a CDN; Pygments does the job at build time
  navigation_depth: 2
extra_css: [style.css]
exclude_docs: "*.py*"
hooks: [docs/hooks.py]

nav:
  - Guide:
      - index.md
      - writing-models.md
      - results.md
      - contours.md
      - statisticians.md
      - composing.md
      - physicists.md
      - long-runs.md
  - Notebooks:
      - notebooks/1-sign-problem.md
      - notebooks/2-thirring.md
      - notebooks/3-your-own-action.md
      - notebooks/4-composing-kernels.md
      - notebooks/5-multimodal-posterior.md
      - notebooks/6-bose-gas.md
      - notebooks/7-molecule.md
      - notebooks/8-tail-probabilities.md
      - notebooks/9-wilson-loops.md
      - notebooks/10-heavy-quarks.md
  - Reference:
      - benchmarks.md
      - models.md
      - reference.md
      - glossary.md
      - api.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
  - def_list
  - pymdownx.arithmatex:
      generic: true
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
