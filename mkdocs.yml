site_name: bayes_lrpe
site_dir: build/manual
use_directory_urls: false  # so that the pages open from a folder, with no server
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the web
extra_css: [manual.css]
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            merge_init_into_class: true
            show_source: false
            show_bases: false
nav:
  - Overview: index.md
  - Tutorials:
      - A molecule: molecule.md
      - A trap: trap.md
      - A climate index: climate.md
  - Guides:
      - guide.md
      - memory.md
      - choosing.md
      - error-bars.md
      - input-formats.md
      - records.md
      - own-model.md
  - Reference:
      - command-line.md
      - model-files.md
      - api.md
      - reference.md
      - saved-fits.md
  - Background:
      - notation.md
      - method.md
      - landscapes.md
      - paper.md
      - performance.md
      - architecture.md
