site_name: jaxsparse
strict: true
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [.ci/doctest_fences.py]
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
nav:
  - index.md
  - choosing.md
  - solvers.md
  - recovering.md
  - convex.md
  - files.md
  - sklearn.md
  - operators.md
  - large.md
  - theory.md
  - montecarlo.md
  - gradients.md
  - learning.md
  - extending.md
  - kernels.md
  - devices.md
  - reproduction.md
  - speed.md
  - limits.md
  - migrating.md
  - api.md
  - contributing.md
