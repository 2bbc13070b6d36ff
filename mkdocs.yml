site_name: fbsde_jax
site_description: Forward-backward SDEs with jumps, solved with JAX
# It adds the README and the notebooks, makes the navigation and renders the formulas.
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, CHANGELOG.md, notebooks, fbsde_jax]
strict: true
use_directory_urls: false # So that pages also open from the disk.
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site fetches nothing from elsewhere.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]

extra_css: [site.css]

markdown_extensions:
  - attr_list
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # Docstrings may describe several arguments on one line.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            heading_level: 3
            filters: ["!^_", "^__call__$"]
