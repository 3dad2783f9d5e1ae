# CONTRIBUTING.md says how to build the manual. Paths start from this file's folder.
site_name: apcstan
docs_dir: ../docs
site_dir: ../dist/manual
use_directory_urls: false # so that the pages open from a folder, without a server
hooks: [manual.py]
extra_css: [manual.css]
watch: [../README.md, ../CONTRIBUTING.md, ../apcstan, ../stan]

theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another site
  navigation_depth: 3

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true, pygments_lang_class: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false}
            inherited_members: true
            show_if_no_docstring: true
            show_attribute_values: false
            show_labels: false
            filters: ["!^_"]

nav:
  - Home: index.md
  - trust.md
  - Walk-throughs:
      - walkthroughs/fertility.md
      - walkthroughs/cancer.md
      - walkthroughs/mortality.md
      - walkthroughs/survey.md
  - Analyses:
      - data.md
      - period-or-cohort.md
      - identification.md
      - bounds.md
      - summaries.md
      - trends.md
      - forecasts.md
      - strata.md
      - surveys.md
      - estimators.md
      - many.md
  - Models:
      - model.md
      - interaction.md
      - editing.md
      - sampling.md
      - performance.md
  - Looking things up:
      - reference.md
      - command-line.md
      - files.md
      - from-r.md
      - source/CONTRIBUTING.md
