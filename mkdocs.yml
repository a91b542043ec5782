# `make docs`. Any warning, such as a broken link, fails the build.
site_name: torchsec
site_dir: out/docs
use_directory_urls: false  # so that the pages open from disk
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
theme:
  name: readthedocs
  highlightjs: false
validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              warn_missing_types: false
            filters: ["!^_", "^__(init|call)__$", "!^(extra_repr|[gs]et_extra_state)$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_if_no_docstring: true
            show_signature_annotations: true
            show_source: false
