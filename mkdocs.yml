# `make docs` builds this. Neither the build nor the site may contact another host, so there are no web fonts, no
# repo_url and no diagrams that need a script from elsewhere.
site_name: dctmpc
site_dir: build/site
use_directory_urls: false # so that the pages open from disk
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/home_page.py]
watch: [README.md]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Guides:
      - guides/tutorial.md
      - guides/process.md
      - guides/measurements.md
      - guides/mismatch.md
      - guides/boluses.md
      - guides/variants.md
      - guides/controllers.md
      - guides/results.md
      - guides/failures.md
      - guides/reactors.md
      - guides/clusters.md
      - guides/python.md
  - Reference:
      - glossary.md
      - reference/commands.md
      - reference/processes.md
      - reference/campaigns.md
      - reference/controller.md
      - reference/reactors.md
      - reference/assays.md
      - reference/advice.md
      - reference/logs.md
      - reference/results.md
      - reference/mlflow.md
      - reference/comparing.md
      - reference/report.md
      - reference/failures.md
      - reference/scaling-studies.md
      - reference/python.md
  - Explanation:
      - architecture.md
      - method.md
      - proof.md
      - fitting.md
      - performance.md
      - scaling.md
  - development.md
